"""What a plan can have beyond level payments on a Markov model, and what can take each.

This is the one statement of that. An analysis refuses a plan that it cannot take, with
`plan.require`. A method is a quicker way to a figure, and is passed over unless `plan.allows` it.
"""

from __future__ import annotations

from enum import Flag, auto
from typing import NamedTuple


class Feature(Flag):
    DURATION = auto()
    """A rate, amount or date depends on the time in the state, so the model is semi-Markov."""
    RESERVE_IN_AMOUNT = auto()
    """A payment depends on `th.reserve`."""
    NATURAL = auto()
    """The premiums are natural ones."""
    PERIODIC_NATURAL = auto()
    """They are paid at a frequency, so each is read from a backward sweep of its own."""
    MIXED_NATURAL = auto()
    """Those periodic premiums are set on another basis, or do not pay for just these costs."""
    MOVES = auto()
    """The model has moves on dates."""
    KINKS = auto()
    """An amount has a minimum or maximum of the premium or a reserve."""
    PRICING_RESERVE = auto()
    """A payment depends on the reserve of a premium basis that is not the basis itself."""
    NET_ON_RESERVE = auto()
    """The plan is net of reinsurance, and its payments depend on the gross reserve."""
    EARLY_CLAIMS = auto()
    """A claim counts as paid at the start of its period."""
    VARYING_INTEREST = auto()
    """Interest is a formula in time or is by state, so no closed form discounts."""
    INTEREST_BY_STATE = auto()
    """It is by state, so the discount is random."""


class Use(NamedTuple):
    """An analysis or a method, with its name in messages."""

    name: str
    cannot_take: Feature


REFUSALS = {
    Feature.DURATION: "needs a Markov model, but this product depends on the time spent in a "
    "state, through th.duration, waiting or max_duration",
    Feature.MIXED_NATURAL: "cannot take natural premiums that are set on another basis, or are "
    "net of reinsurance",
    Feature.PERIODIC_NATURAL: "cannot take natural premiums with a frequency",
    Feature.MOVES: "cannot take moves on dates",
    Feature.KINKS: "cannot take a minimum or maximum of th.premium or a reserve",
    Feature.VARYING_INTEREST: "cannot take interest that is a formula in time, or is by state",
    Feature.INTEREST_BY_STATE: "cannot take interest by state",
}
"""How to say it, for each feature that some analysis cannot take."""

_NO_THIELE = Feature.DURATION | Feature.MIXED_NATURAL
"""With these, no single system of Thiele's equations gives the reserves."""


_NO_SHORTCUT = Feature.DURATION | Feature.MOVES | Feature.EARLY_CLAIMS | Feature.VARYING_INTEREST
"""With these, the routes that pass over instalments do not hold."""


class Analysis:
    PERIODIC_NATURAL_PREMIUMS = Use("th.Natural with a frequency", Feature.DURATION)
    PAYMENTS_ON_RESERVE = Use("th.reserve or th.pricing_reserve in an amount", Feature.DURATION)
    HATTENDORFF_ALLOCATION = Use("Hattendorff's allocation", _NO_THIELE)
    SENSITIVITIES = Use("risk.sensitivities, unlike risk.scenarios,", Feature.DURATION)
    LOOKING_BACK = Use("a retrospective or population reserve", Feature.INTEREST_BY_STATE)
    LOSS_DISTRIBUTION = Use(
        "the loss distribution, unlike risk.simulate,", Feature.INTEREST_BY_STATE
    )
    COHORTS = Use("project_cohorts, whose premium level changes each year,", Feature.KINKS)
    PROJECTION = Use("a projection", Feature.INTEREST_BY_STATE)
    DRIVER = Use("a margin whose driver is projected, and not an array,", PROJECTION.cannot_take)
    ZEROISING = Use("zeroising", Feature.DURATION | Feature.PERIODIC_NATURAL)
    MARGIN_ON_Q = Use("a margin on q", Feature.DURATION)
    MARGINAL_MODEL = Use("the marginal model", Feature.DURATION)
    PART_OF_TERM = Use("solidarity for part of the term", Feature.DURATION)
    WITHOUT_HISTORY = Use("a posterior without a history", Feature.DURATION)


class Method:
    AMOUNTS_AT_RISK = Use("central moments from the amounts at risk", _NO_THIELE)
    ONE_BACKWARD_SWEEP = Use(
        "reserves at all times from one sweep",
        Feature.DURATION | Feature.PERIODIC_NATURAL | Feature.RESERVE_IN_AMOUNT,
    )
    RESERVES_ALONG_THE_WAY = Use(
        "a projection that reads Thiele's equations", Feature.DURATION | Feature.PERIODIC_NATURAL
    )
    SHADOW_LIVES = Use(
        "the value of profits from one forward sweep",
        _NO_SHORTCUT | Feature.NATURAL | Feature.RESERVE_IN_AMOUNT | Feature.KINKS,
    )
    AUXILIARY_RESERVES = Use("the reserves as the auxiliary system", Feature.PERIODIC_NATURAL)
    RESERVE_BY_STATE = Use("one reserve for all lives in a state", Feature.DURATION)
    TRUNCATED_TAIL = Use("a sweep for life that finds its own end", Feature.DURATION)
    RECURRENCE = Use(
        "one period's matrix, repeated",
        _NO_SHORTCUT | Feature.NATURAL | Feature.RESERVE_IN_AMOUNT,
    )
    RIPPLE = Use(
        "instalments as a ripple on a smooth reserve",
        _NO_SHORTCUT
        | Feature.NATURAL
        | Feature.KINKS
        | Feature.PRICING_RESERVE
        | Feature.NET_ON_RESERVE,
    )
    STAYS_AS_LUMPS = Use(
        "each stay's annuities as lump sums", Feature.MOVES | Feature.VARYING_INTEREST
    )
    SOLVED_IN_SWEEP = Use(
        "the level from the sweep that values", Feature.KINKS | Feature.RESERVE_IN_AMOUNT
    )
    EXACT_DERIVATIVES = Use("derivatives in place of scenarios", Feature.DURATION | Feature.NATURAL)
