"""What went in: the basis, the contract and the files."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from thiele import plot
from thiele.contract import Contract
from thiele.formulas.formula import Formula, constant_value
from thiele.formulas.functions import is_zero
from thiele.formulas.text import to_text
from thiele.interest import Curve
from thiele.io.files import read_text
from thiele.model import Basis, Transition
from thiele.payments import At, On, Payment
from thiele.report import markup
from thiele.report.markup import Html
from thiele.report.pictures import picture

_OFTEN = {1: "yearly", 2: "half-yearly", 4: "quarterly", 12: "monthly", 52: "weekly"}
_PERIODS = {1: "policy year", 2: "half-year", 4: "quarter", 12: "month", 52: "week"}
_MATURITIES = (1, 2, 3, 5, 10, 20, 30, 50)
_LONGEST_LISTING = 20_000


def transition(key: Transition) -> str:
    return f"{key[0]} → {key[1]}"


def _interest(interest: float | Curve) -> list[Html]:
    if not isinstance(interest, Curve):
        return [markup.paragraph(f"Interest is {100 * interest:.6g}% a year, effective.")]
    last = interest.maturities[-1]
    years = [*(year for year in _MATURITIES if year < last), last]
    spots = [markup.fixed(100 * (interest.discount(t) ** (-1 / t) - 1), 3) + "%" for t in years]
    columns = [("Maturity, years", ""), *markup.numbers(*(f"{year:g}" for year in years))]
    return [
        markup.paragraph(
            f"Interest follows a curve of {len(interest.rates)} effective annual spot rates from "
            "the valuation date, with constant forward rates between them."
        ),
        markup.table(columns, [["Spot rate", *spots]]),
    ]


def _assumptions(basis: Basis) -> list[Html]:
    rates = [[transition(key), to_text(rate)] for key, rate in basis.model.transitions.items()]
    columns = [("Transition", "name"), ("Rate a year", "code")]
    return [*_interest(basis.interest), markup.table(columns, rates)]


def basis_section(basis: Basis) -> Html:
    count = len(basis.model.states)
    size = (4.4, 1.0) if count == 2 else (5.6, 2.4) if count <= 4 else (8.2, min(0.55 * count, 8))
    diagram = picture(
        lambda ax: plot.state_diagram(basis.model, ax=ax),
        "States and transitions",
        "A grey state is never left.",
        size,
    )
    parts = [*_assumptions(basis), diagram]
    if basis.premium_basis is not None:
        parts += [
            markup.element("h3", "Premium basis"),
            markup.paragraph("A premium that the policy file does not give is set on this basis."),
            *_assumptions(basis.premium_basis),
        ]
    return markup.section("Basis", *parts)


def _states(names: tuple[str, ...] | None) -> str:
    return "any state" if names is None else " or ".join(names)


def _often(frequency: int | None) -> str:
    return (
        "continuously" if frequency is None else _OFTEN.get(frequency, f"{frequency} times a year")
    )


def _years(length: Formula) -> str:
    text = to_text(length)
    return (
        "1 year"
        if text == "1"
        else f"({text}) years"
        if constant_value(length) is None
        else f"{text} years"
    )


def _when(payment: Payment) -> str:
    if isinstance(payment, At):
        return f"At {_years(payment.time)} from issue, if in {_states(payment.state)}"
    if isinstance(payment, On):
        source = f" from {_states(payment.source)}" if payment.source else ""
        parts = [f"On entering {_states(payment.target)}{source}"]
        if payment.frequency is not None:
            period = _PERIODS.get(payment.frequency, f"1/{payment.frequency} of a year")
            parts.append(f"at the end of that {period}")
    else:
        timing = f" in {payment.timing}" if payment.frequency else ""
        parts = [f"While in {_states(payment.state)}", _often(payment.frequency) + timing]
        if not is_zero(payment.waiting):
            parts.append(f"after waiting {_years(payment.waiting)}")
        if payment.max_duration is not None:
            parts.append(f"for at most {_years(payment.max_duration)}")
    if not is_zero(payment.start):
        parts.append(f"from {_years(payment.start)} after issue")
    if payment.end is not None:
        parts.append(f"until {_years(payment.end)} after issue")
    return ", ".join(parts)


def contract_section(contract: Contract) -> Html:
    term = "for life" if contract.term is None else f"for {_years(contract.term)} from issue"
    notes = [f"The contract runs {term}. An amount paid while in a state is an amount a year."]
    if contract._natural is not None:
        often = _often(contract._natural.frequency)
        notes.append(f"Premiums are natural: each period's own expected cost, charged {often}.")
    elif contract.premiums:
        notes.append(
            "A premium's amount is multiplied by the policy's premium level, which the policy "
            "file gives or else follows from equivalence at issue."
        )
    rows = [
        [name, group[:-1], _when(payment), to_text(payment.amount)]
        for group, named in contract._groups.items()
        for name, payment in named.items()
    ]
    columns = [("Payment", ""), ("Kind", ""), ("When", ""), ("Amount", "code")]
    return markup.section(
        "Contract", markup.paragraph(" ".join(notes)), markup.table(columns, rows)
    )


def provenance_section(
    record: Mapping[str, str], product: Path, policies: Path, settings: Mapping[str, object]
) -> Html:
    """Files are named without their folders, which mean nothing to the reader."""
    files = []
    for key, digest in record.items():
        if key.startswith("sha256:"):
            path = Path(key.removeprefix("sha256:"))
            name = path.relative_to(policies.parent) if policies in path.parents else path.name
            files.append([str(name), digest])
    parts = [
        markup.paragraph(
            f"Made by thiele {record['thiele_version']}, with a relative tolerance of "
            f"{float(record['rtol']):g} on each present value."
        ),
        markup.table([("Input file", ""), ("SHA-256", "code")], files),
    ]
    if settings:
        rows = [[name, str(value)] for name, value in settings.items()]
        parts.append(markup.table([("Option for the policy file", ""), ("Value", "code")], rows))
    listing = read_text(product)
    if len(listing) <= _LONGEST_LISTING:
        parts += [markup.element("h3", product.name), markup.element("pre", listing.strip())]
    return markup.section("Provenance", *parts)
