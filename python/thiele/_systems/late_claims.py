"""Interest between a claim and its payment."""

from __future__ import annotations

from thiele._systems.schedule import Stream
from thiele.errors import InputError
from thiele.formulas.formula import Formula
from thiele.formulas.functions import time
from thiele.formulas.spans import short_integral
from thiele.interest import (
    InterestByState,
    accumulated,
    force_of,
    interest_in,
    is_plain,
    slope_of,
    uniform,
)
from thiele.model import Model, closure


def until_paid(
    model: Model, interest: InterestByState, stream: Stream, *, slope: bool = False
) -> Formula:
    """The integral of the force of interest, or of its `slope`, from a claim to its payment."""
    assert stream.lag is not None
    assert stream.target is not None
    later = model.states if stream.early else closure([stream.target], model._links)
    rate = uniform({state: interest_in(interest, state) for state in later})
    what = f'"{stream.name}" is not paid when it falls due'
    if rate is None:
        raise InputError(
            f"{what}, and with interest by state the discount until then is random. "
            "Pay it at once, without a frequency."
        )
    rate = slope_of(rate) if slope else rate
    if is_plain(rate):
        return accumulated(rate, time, stream.paid_at)
    span = (stream.paid_at, time) if stream.early else (time, stream.paid_at)
    found = short_integral(force_of(rate), *span, 1 / stream.lag)
    if found is None:
        raise InputError(
            f"{what}, and the formula for interest steps too often until then, or where no "
            "clock says. Give it as a curve, or as th.steps with fewer edges in a period."
        )
    return -found if stream.early else found
