"""A book split into parts, each of which has an ordinary contract and ordinary bases.

Rows differ by the labels that choose contracts, bases and interest, which give a *case*, and within
a case by their frequencies, which give a *part*. Every analysis of a portfolio goes:

    lineup = Lineup(contract, basis, rtol=rtol, threads=threads, future=future)
    for chunk in batches.chunks(policies, lineup.needs, options):
        good, found = lineup.attempt(chunk, lambda part: work(part.plan, part.book, part.effort))
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from thiele._book.book import Book, Labels, bad_rows
from thiele._book.cases import Bases, Contracts, cases_of
from thiele._book.columns import Needs, When, formulas_of, joined, needs_of, whose
from thiele._book.controls import CASE
from thiele._book.frequencies import by_frequency, open_frequencies, with_frequencies
from thiele._engine.program import Effort
from thiele._policies.batches import Chunk, Rejects
from thiele._policies.single import Policy, read_case, read_frequencies
from thiele._systems.equivalence import result_names
from thiele._systems.plan import Plan, plan_of
from thiele.contract import Contract
from thiele.errors import AccuracyError, Fault, InputError
from thiele.formulas.choices import Choice
from thiele.formulas.formula import Formula, columns_of, uses
from thiele.limits import Floats, Integers
from thiele.model import Basis, Transition
from thiele.valuation.future import admitted

Result = TypeVar("Result")
RESERVING = "\0reserving"
"""Among the other bases, the name of one whose states may be in any order."""
_KEPT = 256
_CONTRACTS, _BASES = (Contract, Choice), (Basis, Choice)


class Part(NamedTuple):
    """Policies that share a plan. `rows` are their positions in the whole, or None for all.

    `others` are the lineup's other bases, as they apply to these policies.
    """

    plan: Plan
    others: Mapping[str, Basis]
    book: Book
    effort: Effort
    rows: Integers | None

    @property
    def where(self) -> Integers | slice:
        """An index for the part in an array for the whole."""
        return slice(None) if self.rows is None else self.rows


class _Case:
    """What some labels choose. `plan` has the names, states and features of each of its parts."""

    def __init__(self, when: When, contract: Contract, bases: Sequence[Basis]) -> None:
        self.when, self._contract, self._bases = when, contract, bases
        self.frequencies = open_frequencies([contract, *bases])
        self._settled: dict[tuple[int, ...], tuple[Plan, list[Basis]]] = {}
        self.plan = self.settled(dict.fromkeys(self.frequencies, 1))[0]
        self.needs = self.plan.needs
        if when or self.frequencies or len(bases) > 1:
            formulas = [formula for basis in bases for formula in formulas_of(basis, contract)]
            self.needs = needs_of(formulas, self.needs.states)
            timed = self.plan.uses_duration or any(uses(f, "duration") for f in formulas)
            if when and not timed and "duration" not in columns_of(formulas)[0]:
                self.needs = replace(self.needs, ignored=("duration",))

    def settled(self, frequencies: Mapping[Formula, int]) -> tuple[Plan, list[Basis]]:
        key = tuple(frequencies.values())
        if key not in self._settled:
            contract, bases = self._contract, list(self._bases)
            if key:
                contract = with_frequencies(contract, frequencies)
                bases = [with_frequencies(basis, frequencies) for basis in bases]
            if len(self._settled) >= _KEPT:
                self._settled.clear()
            self._settled[key] = plan_of(contract, bases[0]), bases[1:]
        return self._settled[key]


@dataclass(frozen=True)
class _Cases:
    """All that depends only on the contracts and bases. `plain` is the plan, if there is one."""

    each: list[_Case]
    needs: Needs
    plain: Plan | None


def _built(contract: Contracts, bases: Sequence[Bases]) -> _Cases:
    cases: list[_Case] = []
    unfit: dict[Contract, InputError] = {}
    for when, (own, *chosen) in cases_of([contract, *bases]):
        for basis in chosen:
            if not isinstance(own, Contract) or not isinstance(basis, Basis):
                plan_of(own, basis)  # Says what is wrong.
        try:
            cases.append(_Case(when, own, chosen))
        except InputError as error:
            if not when:
                raise
            unfit.setdefault(own, InputError(f"for {whose(when)}: {error}"))
    # Choices on different columns may pair a contract with a model that is not meant for it.
    # A row with those labels is refused, but only a contract that fits none is an error here.
    for own in unfit.keys() - {case._contract for case in cases}:
        raise unfit[own]
    if not cases:
        raise InputError("the choices of contracts, bases and interest have no label in common")
    first = cases[0]
    if not first.when:
        return _Cases(cases, first.needs, None if first.frequencies else first.plan)
    return _Cases(cases, joined([(case.when, case.needs) for case in cases]), None)


def _cases(contract: Contracts, basis: Bases, *others: Bases) -> _Cases:
    """The basis keeps them, as it keeps plans."""
    if not isinstance(contract, _CONTRACTS) or not isinstance(basis, _BASES):
        plan_of(contract, basis)
    key = contract, *others
    found: _Cases | None = basis._cache.get(key)
    if found is None:
        found = _built(contract, [basis, *others])
        # Other bases are mostly made for one call, and would pile up.
        if not others:
            if len(basis._cache) >= _KEPT:
                basis._cache.clear()
            basis._cache[key] = found
    return found


def plan_for(contract: Contracts, basis: Bases, policy: Policy) -> tuple[Plan, Policy]:
    """One policy's plan, and the policy without the columns of other products."""
    cases = _cases(contract, basis)
    if cases.plain is not None:
        return cases.plain, policy
    number, policy = read_case(policy, cases.needs)
    case = cases.each[number]
    return case.settled(read_frequencies(policy, case.frequencies))[0], policy


class Lineup:
    """Contracts and bases that may be choices, and how to value a book on them.

    `others` are further bases by name, such as scenarios, which have the basis's states.
    """

    def __init__(
        self,
        contract: Contracts,
        basis: Bases,
        others: Mapping[str, Bases] | None = None,
        *,
        rtol: float | None = None,
        threads: int | None = None,
        future: bool = False,
    ) -> None:
        self.others = dict(others or {})
        if RESERVING in self.others and not isinstance(reserving := self.others[RESERVING], _BASES):
            raise InputError(
                f"reserving must be a th.Basis, not {type(reserving).__name__}. "
                "basis.stressed gives one."
            )
        cases = _cases(contract, basis, *self.others.values())
        self._cases, self._rtol, self._threads = cases.each, rtol, threads
        self.needs = replace(cases.needs, future=True) if future else cases.needs
        self.plans = [case.plan for case in cases.each]
        """One for each case, to read names and features from. A part has the one to value on."""
        self.effort = max((plan.effort(rtol, threads) for plan in self.plans), key=lambda e: e.rtol)
        """The loosest of the parts' own."""
        for case in self._cases:
            for name, other in zip(self.others, case._bases[1:], strict=True):
                where, states = f" for {whose(case.when)}" if case.when else "", other.model.states
                for state in set(states) ^ set(case.needs.states) if name == RESERVING else ():
                    raise InputError(
                        f'state "{state}" must be in both the basis and the reserving basis'
                        f"{where}. A transition that one of them ignores can have the rate 0."
                    )
                if name != RESERVING and states != case.needs.states:
                    raise InputError(
                        f'scenario "{name}" must have the same states as the basis{where}, in order'
                    )

    @cached_property
    def groups(self) -> dict[str, str]:
        """The group of each payment that any product has."""
        groups: dict[str, str] = {}
        for plan in self.plans:
            for name, group in plan.groups.items():
                if groups.setdefault(name, group) != group:
                    raise InputError(
                        f'"{name}" is among the {groups[name]} of one product and the {group} of '
                        f"another, so pv_{name} would mix them. Rename one."
                    )
        for name in groups.keys() & groups.values():
            raise InputError(f'the name "{name}" is taken: pv_{name} is already a result column')
        return groups

    @cached_property
    def names(self) -> list[str]:
        """The `result_names` of all the products."""
        if len(self.plans) == 1:
            return result_names(self.plans[0])
        payments = [f"pv_{name}" for name in self.groups]
        every = dict.fromkeys(name for plan in self.plans for name in result_names(plan))
        return [*(name for name in every if name not in payments), *payments]

    @cached_property
    def links(self) -> list[Transition]:
        """The transitions of all the models, at a rate or on dates."""
        return list(dict.fromkeys(key for plan in self.plans for key in plan.basis.model._links))

    @cached_property
    def deciding(self) -> set[str]:
        """The columns that decide a row's part."""
        numbers, labels = columns_of(f for case in self._cases for f in case.frequencies)
        return {*numbers, *labels, *(column for case in self._cases for column, _ in case.when)}

    def _by_case(self, book: Book) -> Iterator[tuple[_Case, Integers | None, Book]]:
        if not self._cases[0].when:
            yield self._cases[0], None, book
            return
        numbers = book.array(CASE)
        present = np.flatnonzero(np.bincount(numbers.astype(np.intp)))
        for number in present:
            case = self._cases[number]
            rows = None if len(present) == 1 else np.flatnonzero(numbers == number)
            yield case, rows, _own(book, rows, self.needs, case.needs)

    def _parts(self, case: _Case, rows: Integers | None, book: Book) -> Iterator[Part]:
        effort = case.plan.effort(self._rtol, self._threads)
        for index, frequencies in by_frequency(case.frequencies, book):
            own = book if index is None else book.take(index)
            try:
                plan, others = case.settled(frequencies)
            except InputError as error:
                own.refuse(True, str(error).replace("{", "{{").replace("}", "}}"))
                raise
            where = index if rows is None else rows if index is None else rows[index]
            named = dict(zip(self.others, others, strict=True))
            yield Part(plan, named, admitted(own, self.needs.future), effort, where)

    def each(self, book: Book, work: Callable[[Part], Result]) -> list[tuple[Part, Result]]:
        """`work` on each part of a book that was read for `needs`. An empty book has no parts.

        The bad rows of all the parts make one error.
        """
        found: list[tuple[Part, Result]] = []
        faults: list[tuple[int, Fault]] = []

        def noting(step: Callable[..., None], *arguments: Any) -> None:
            try:
                step(*arguments)
            except AccuracyError:
                if not faults:
                    raise
            except InputError as error:
                if not error._positions:
                    raise
                # Both are in the order of the rows.
                faults.extend(zip(sorted(error._positions), error.faults, strict=True))

        def of_case(*case: Any) -> None:
            for part in self._parts(*case):
                noting(lambda part: found.append((part, work(part))), part)

        for case in self._by_case(book) if book.size else ():
            noting(of_case, *case)
        if faults:
            raise bad_rows(faults)
        return found

    def attempt(
        self, chunk: Chunk, work: Callable[[Part], Result], rejects: Rejects | None = None
    ) -> tuple[Chunk, list[tuple[Part, Result]]]:
        """The chunk's good policies, and `work` on each part of them."""
        return chunk.attempt(lambda book: self.each(book, work), rejects)


def _own(book: Book, rows: Integers | None, whole: Needs, needs: Needs) -> Book:
    """The rows as they would have been read for their own product alone."""
    foreign = set(whole.optional) - {*needs.numbers, *needs.labels} | {CASE.column}
    numbers = {name: column for name, column in book.numbers.items() if name not in foreign}
    # Without a column for elapsed, a duration may be meant as that, so it stays to be refused.
    dated = np.ndim(book.numbers["elapsed"]) > 0
    numbers |= {name: 0.0 if dated else np.nan_to_num(numbers[name]) for name in needs.ignored}
    known = {**needs.labels, "state": needs.states, "issue_state": needs.states}
    labels = {name: book.labels[name] for name in known if name in book.labels}
    own = Book(book.size, numbers, labels, book.origin, book.positions)
    own = own if rows is None else own.take(rows)
    for name, (codes, _) in labels.items():
        # Only a column of states that is left out is alike for all.
        absent = isinstance(codes, float)
        own.labels[name] = Labels(0.0 if absent else own[name, known[name]], known[name])
    return own


def gathered(
    size: int, names: Iterable[str], found: Sequence[tuple[Part, Mapping[str, Floats]]]
) -> dict[str, Floats]:
    """The parts' columns in the order of the whole. One that a part lacks is 0 for its rows."""
    if len(found) == 1:
        (_, own), *_ = found
        return {name: own[name] if name in own else np.zeros(size) for name in names}
    columns = {name: np.zeros(size) for name in names}
    for name, column in columns.items():
        for part, own in found:
            if name in own:
                column[part.where] = own[name]
    return columns
