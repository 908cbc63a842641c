"""The appendices on what went in: the basis, the contract and the files."""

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
from thiele.model import Basis
from thiele.moves import Move
from thiele.payments import At, Frequency, On, Payment, While
from thiele.report import markup, words
from thiele.report.markup import Html
from thiele.report.pictures import picture
from thiele.report.words import transition, years

_OFTEN = {1: "yearly", 2: "half-yearly", 4: "quarterly", 12: "monthly", 52: "weekly"}
_PERIODS = {1: "policy year", 2: "half-year", 4: "quarter", 12: "month", 52: "week"}
_MATURITIES = (1, 2, 3, 5, 7, 10, 15, 20, 25, 30, 40, 50, 60, 80, 100)
_RATES_LISTED, _RATES_ACROSS = 40, 10
_DETAILS = ("time", "at", "frequency", "waiting", "max_duration", "start", "end")
_LONGEST_LISTING = 20_000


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


def _exact(name: str, formula: Formula) -> Html:
    return markup.element("p", f"{name} = {to_text(formula)}", "code")


def _curve(curve: Curve, subject: str) -> list[Html]:
    times, count = curve.maturities.tolist(), len(curve.rates)
    if count > _RATES_LISTED:
        times = [*(year for year in _MATURITIES if year < times[-1]), times[-1]]
    text = f"{subject} follows a curve of effective annual spot rates from the valuation date"
    if curve.alpha is not None:
        text += (
            f", fitted and extrapolated by Smith and Wilson's method with α = {curve.alpha:.6g}. "
            f"It is shown at {len(times)} maturities."
        )
    else:
        text += ", with constant forward rates between them. "
        text += "All of them are listed." if len(times) == count else f"It has {count:,} rates, "
        text += "" if len(times) == count else f"and is shown at {len(times)} maturities."
    parts = [markup.paragraph(text)]
    for first in range(0, len(times), _RATES_ACROSS):
        own = times[first : first + _RATES_ACROSS]
        spots = [markup.fixed(100 * (curve.discount(t) ** (-1 / t) - 1), 3) + "%" for t in own]
        columns = [("Years", ""), *markup.numbers(*(f"{year:.4g}" for year in own))]
        parts.append(markup.table(columns, [["Spot rate", *spots]]))
    return parts


def _rate(interest: Interest, subject: str) -> list[Html]:
    if isinstance(interest, Formula):
        text = f"{subject} is an effective annual rate that follows a formula."
        return [markup.paragraph(text), _exact("interest", interest)]
    if isinstance(interest, Curve):
        return _curve(interest, subject)
    return [markup.paragraph(f"{subject} is {100 * interest:.6g}% a year, effective.")]


def _formulas(main: Formula, dated: Payment | Move) -> str:
    """The amount or probability, and then each detail that the words could not give exactly."""
    details = ((name, getattr(dated, name, None)) for name in _DETAILS)
    lines = [
        f"{name} = {to_text(x)}"
        for name, x in details
        if isinstance(x, Formula) and constant_value(x) is None
    ]
    return "\n".join([to_text(main), *lines])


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


def _since_issue(time: Formula) -> str:
    if is_zero(time):
        return "issue"
    return years(time) + " after issue" * (constant_value(time) is not None)


def _dates(move: Move) -> str:
    if move.at is not None:
        return f"At {_since_issue(move.at)}"
    return ", ".join([f"At the end of each {_period(move.frequency)}", *_window(move)])


def _assumptions(basis: Basis) -> list[Html]:
    parts = _interest(basis.interest)
    rates = [[transition(key), to_text(rate)] for key, rate in basis.model.transitions.items()]
    if rates:
        parts.append(markup.table([("Transition", "name"), ("Rate a year", "code")], rates))
    moves = [[transition(k), _dates(m), _formulas(m.probability, m)] for k, m in basis.model._moves]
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
    size = (3.6, 0.7) if count == 2 else (4.6, 1.7) if count <= 4 else (8.2, min(0.55 * count, 8))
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
    parts = _for_each(basis, partial(_basis, heading=heading))
    return markup.section("Appendix B. Valuation basis", *parts, kind="appendix")


def _states(names: tuple[str, ...] | None) -> str:
    return "any state" if names is None else " or ".join(names)


def _often(frequency: Frequency) -> str:
    if isinstance(frequency, Formula):
        return f"at a frequency {words.set_by(frequency)}"
    return (
        "continuously" if frequency is None else _OFTEN.get(frequency, f"{frequency} times a year")
    )


def _period(frequency: Frequency) -> str:
    if isinstance(frequency, Formula):
        return f"period, whose length is {words.set_by(frequency)}"
    return _PERIODS.get(frequency or 0, f"1/{frequency} of a year")


def _when(payment: Payment) -> str:
    if isinstance(payment, At):
        return f"At {_since_issue(payment.time)}, if in {_states(payment.state)}"
    if isinstance(payment, On):
        source = f" from {_states(payment.source)}" if payment.source else ""
        parts = [f"On entering {_states(payment.target)}{source}"]
        if payment.frequency is not None:
            when = "counted as paid at the start" if payment.timing == "advance" else "at the end"
            parts.append(f"{when} of that {_period(payment.frequency)}")
    else:
        timing = f" in {payment.timing}" if payment.frequency is not None else ""
        parts = [f"While in {_states(payment.state)}", _often(payment.frequency) + timing]
        if isinstance(payment.frequency, Formula):
            parts[1] = f"{timing.strip()} {_often(payment.frequency)}"
        if not is_zero(payment.waiting):
            parts.append(f"after waiting {years(payment.waiting)}")
        if payment.max_duration is not None:
            parts.append(f"for at most {years(payment.max_duration)}")
    return ", ".join([*parts, *_window(payment)])


def _window(dated: While | On | Move) -> Iterator[str]:
    if not is_zero(dated.start):
        yield f"from {_since_issue(dated.start)}"
    if dated.end is not None:
        yield f"until {_since_issue(dated.end)}"


def _contract(contract: Contract) -> list[Html]:
    term = words.term(contract.term)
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
        [name, group.removesuffix("s"), _when(payment), _formulas(payment.amount, payment)]
        for group, named in contract._groups.items()
        for name, payment in named.items()
    ]
    columns = [("Payment", ""), ("Kind", ""), ("When", ""), ("Amount", "code")]
    length = contract.term
    plain = length is None or constant_value(length) is not None or to_text(length) == "term"
    exact = [] if length is None or plain else [_exact("term", length)]
    return [markup.paragraph(" ".join(notes)), *exact, markup.table(columns, rows)]


def contract_section(contract: Contract | Choice[Contract]) -> Html:
    return markup.section("Appendix A. Contracts", *_for_each(contract, _contract), kind="appendix")


def _setting(value: object) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{name}={given}" for name, given in value.items())
    return str(value)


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
        rows = [[name, _setting(value)] for name, value in settings.items()]
        parts.append(markup.table([("Option for the policy file", ""), ("Value", "code")], rows))
    for path in products:
        listing = read_text(path)
        if len(listing) <= _LONGEST_LISTING:
            parts += [markup.element("h3", path.name), markup.element("pre", listing.strip())]
    return markup.section("Appendix C. Files", *parts, kind="appendix")
