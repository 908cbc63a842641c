"""What went in: the basis, the contract and the files."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from thiele import plot
from thiele.contract import Contract
from thiele.formulas.choices import Case, Choice
from thiele.formulas.formula import Formula, constant_value
from thiele.formulas.functions import is_zero
from thiele.formulas.text import to_text
from thiele.interest import Curve, Interest, InterestByState, InterestGiven
from thiele.io.files import read_text
from thiele.model import Basis, Transition
from thiele.moves import Move
from thiele.payments import At, Frequency, On, Payment, While
from thiele.report import markup
from thiele.report.markup import Html
from thiele.report.pictures import picture

_OFTEN = {1: "yearly", 2: "half-yearly", 4: "quarterly", 12: "monthly", 52: "weekly"}
_PERIODS = {1: "policy year", 2: "half-year", 4: "quarter", 12: "month", 52: "week"}
_MATURITIES = (1, 2, 3, 5, 10, 20, 30, 50)
_LONGEST_LISTING = 20_000


def transition(key: Transition) -> str:
    return f"{key[0]} → {key[1]}"


def _labelled(given: Case | Choice[Case], within: str = "") -> Iterator[tuple[str, Case]]:
    """Each case of a choice, with words for the labels that lead to it."""
    if not isinstance(given, Choice):
        yield within, given
        return
    for label, case in given.cases.items():
        own = f"{given.column} is {label}"
        inner: Iterator[tuple[str, Any]] = _labelled(case, f"{within} and {own}" if within else own)
        yield from inner


def _for_each(given: Case | Choice[Case], describe: Callable[[Case], list[Html]]) -> list[Html]:
    """The description, or that of each product of a book under a heading."""
    parts = []
    for labels, case in _labelled(given):
        parts += [markup.element("h3", f"Where {labels}")] if labels else []
        parts += describe(case)
    return parts


def _rate(interest: Interest, subject: str) -> list[Html]:
    if isinstance(interest, Formula):
        return [markup.paragraph(f"{subject} is the effective annual rate {to_text(interest)}.")]
    if not isinstance(interest, Curve):
        return [markup.paragraph(f"{subject} is {100 * interest:.6g}% a year, effective.")]
    last = interest.maturities[-1]
    years = [*(year for year in _MATURITIES if year < last), last]
    spots = [markup.fixed(100 * (interest.discount(t) ** (-1 / t) - 1), 3) + "%" for t in years]
    columns = [("Maturity, years", ""), *markup.numbers(*(f"{year:g}" for year in years))]
    text = (
        f"{subject} follows a curve of {len(interest.rates)} effective annual spot rates from "
        "the valuation date, with constant forward rates between them."
    )
    if interest.alpha is not None:
        text += f" It is extrapolated by Smith and Wilson's method, with α = {interest.alpha:.6g}."
    return [markup.paragraph(text), markup.table(columns, [["Spot rate", *spots]])]


def _interest(interest: InterestGiven) -> list[Html]:
    parts = []
    cases: Iterator[tuple[str, InterestByState]] = _labelled(interest)
    for labels, case in cases:
        subject = f"Where {labels}, interest" if labels else "Interest"
        if isinstance(case, Mapping):
            for state, rate in case.items():
                parts += _rate(rate, f"{subject} in {state}")
        else:
            parts += _rate(case, subject)
    return parts


def _dates(move: Move) -> str:
    if move.at is not None:
        return f"At {_years(move.at)} from issue"
    return ", ".join([f"At the end of each {_period(move.frequency)}", *_window(move)])


def _assumptions(basis: Basis) -> list[Html]:
    parts = _interest(basis.interest)
    rates = [[transition(key), to_text(rate)] for key, rate in basis.model.transitions.items()]
    if rates:
        parts.append(markup.table([("Transition", "name"), ("Rate a year", "code")], rates))
    moves = [[transition(k), _dates(m), to_text(m.probability)] for k, m in basis.model._moves]
    if moves:
        parts += [
            markup.paragraph(
                "A move takes a share of a state across just before all that is paid on its date. "
                "Moves on one date apply in this order, each to those who are left."
            ),
            markup.table([("Move", "name"), ("When", ""), ("Probability", "code")], moves),
        ]
    return parts


def _basis(basis: Basis, heading: str) -> list[Html]:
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
            markup.element(heading, "Premium basis"),
            markup.paragraph("A premium that the policy file does not give is set on this basis."),
            *_assumptions(basis.premium_basis),
        ]
    return parts


def basis_section(basis: Basis | Choice[Basis]) -> Html:
    heading = "h4" if isinstance(basis, Choice) else "h3"
    return markup.section("Basis", *_for_each(basis, partial(_basis, heading=heading)))


def _states(names: tuple[str, ...] | None) -> str:
    return "any state" if names is None else " or ".join(names)


def _often(frequency: Frequency) -> str:
    if isinstance(frequency, Formula):
        return f"({to_text(frequency)}) times a year"
    return (
        "continuously" if frequency is None else _OFTEN.get(frequency, f"{frequency} times a year")
    )


def _period(frequency: Frequency) -> str:
    if isinstance(frequency, Formula):
        return f"1/({to_text(frequency)}) of a year"
    return _PERIODS.get(frequency or 0, f"1/{frequency} of a year")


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
            when = "counted as paid at the start" if payment.timing == "advance" else "at the end"
            parts.append(f"{when} of that {_period(payment.frequency)}")
    else:
        timing = f" in {payment.timing}" if payment.frequency is not None else ""
        parts = [f"While in {_states(payment.state)}", _often(payment.frequency) + timing]
        if not is_zero(payment.waiting):
            parts.append(f"after waiting {_years(payment.waiting)}")
        if payment.max_duration is not None:
            parts.append(f"for at most {_years(payment.max_duration)}")
    return ", ".join([*parts, *_window(payment)])


def _window(dated: While | On | Move) -> Iterator[str]:
    if not is_zero(dated.start):
        yield f"from {_years(dated.start)} after issue"
    if dated.end is not None:
        yield f"until {_years(dated.end)} after issue"


def _contract(contract: Contract) -> list[Html]:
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
    if contract.ceded:
        notes.append(
            "Ceded payments are what the reinsurer pays, so its premiums are negative. They enter "
            "the net reserve, but neither the premium nor the gross reserve."
        )
    rows = [
        [name, group.removesuffix("s"), _when(payment), to_text(payment.amount)]
        for group, named in contract._groups.items()
        for name, payment in named.items()
    ]
    columns = [("Payment", ""), ("Kind", ""), ("When", ""), ("Amount", "code")]
    return [markup.paragraph(" ".join(notes)), markup.table(columns, rows)]


def contract_section(contract: Contract | Choice[Contract]) -> Html:
    return markup.section("Contract", *_for_each(contract, _contract))


def provenance_section(
    record: Mapping[str, str], product: Path, policies: Path, settings: Mapping[str, object]
) -> Html:
    """Files are named without their folders, which mean nothing to the reader."""
    files, products = [], [product]
    for key, digest in record.items():
        if key.startswith("sha256:"):
            path = Path(key.removeprefix("sha256:"))
            name = path.relative_to(policies.parent) if policies in path.parents else path.name
            files.append([str(name), digest])
            if path.suffix.lower() == ".toml" and path.resolve() != product.resolve():
                products.append(path)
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
    for path in products:
        listing = read_text(path)
        if len(listing) <= _LONGEST_LISTING:
            parts += [markup.element("h3", path.name), markup.element("pre", listing.strip())]
    return markup.section("Provenance", *parts)
