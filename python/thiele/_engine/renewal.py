"""Systems with `duration` in them, cut into one cell for each kind of stay."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from thiele import _core
from thiele._book.book import Book, Numbers
from thiele._book.controls import ARRIVAL, ENTRY, OPENING, START, STOP, Control
from thiele._engine.compiler import compile_together
from thiele._engine.failures import raise_failures
from thiele._engine.linear import Jump, Linear, Phase, Sample, Term, Transfer, Variable
from thiele._engine.program import Effort, Program, columns_for, failure_limit
from thiele.formulas.expression import walk
from thiele.formulas.formula import ONE, ZERO, Formula, rewrite, substitute, uses
from thiele.formulas.functions import minimum, product, reached, time
from thiele.limits import SAME_DATE, Floats

STAY_COLUMNS = tuple(control.column for control in (START, STOP, ENTRY, OPENING, ARRIVAL))
_DISCRETE = ("floor", "rank", "min", "max")
_OBSERVED_AT_ONCE = 4_000_000


def _sum(k: int) -> Control:
    """The final value of a sum, from which the results are then worked out."""
    return Control(f"sum{k}")


def _coefficients(linear: Linear) -> list[Formula]:
    return [term.coefficient for term in linear.terms()] + [v.decay for v in linear.variables]


def has_duration(linear: Linear) -> bool:
    """Whether anything in the system depends on when the current stay began."""
    lags = any(grid.lags for grid in linear.grids())
    return lags or any(uses(formula, "duration") for formula in _coefficients(linear))


def _running_totals(linear: Linear) -> Linear:
    """A tallied system that stops at its dates, and observes each sum plain and discounted."""
    twins = {total: replace(total) for total in linear.observed}
    # A claim is still to be paid when the stay that it came from is over.
    owed = {
        settlement.source: replace(settlement.source, cell=settlement.source)
        for settlement in linear.settlements
    }

    def both(terms: list[Term]) -> list[Term]:
        paid = (term for term in terms if term.target in twins)
        worth = [Term(twins[to], source, product(c, linear.worth)) for to, source, c in paid]
        return [Term(owed.get(to, to), owed.get(y, y), c) for to, y, c in terms + worth]

    emptied = [
        Jump(grid, Phase.BEFORE_OBSERVING, [Term(to, held, ONE), Term(held, held, -ONE)])
        for grid, to, held in linear.settlements
    ]
    # A sample leaves the date at the end to a jump of its own.
    end = linear.end - SAME_DATE
    sampled = [Jump(grid.before(end), phase, terms) for grid, phase, terms in linear.samples]
    return replace(
        linear,
        variables=[*(owed.get(v, v) for v in linear.variables), *twins.values()],
        flows=both(linear.flows),
        jumps=[Jump(g, phase, both(t)) for g, phase, t in [*linear.jumps, *sampled, *emptied]],
        transfers={key: t._replace(terms=both(t.terms)) for key, t in linear.transfers.items()},
        samples=[],
        settlements=[],
        observed=[variable for pair in twins.items() for variable in pair],
    )


class RenewalProgram:
    """It offers what a `Program` does. One dynamic variable starts at 1, and the rest at 0."""

    def __init__(self, linear: Linear) -> None:
        self.linear = linear
        self._sums = [variable for variable in linear.variables if not variable.dynamic]
        accruals = {settlement.source for settlement in linear.settlements}
        members: dict[object, list[Variable]] = {}
        for variable in linear.variables:
            if variable.dynamic and variable not in accruals:
                members.setdefault(variable.cell, []).append(variable)
        self._shared = [variable for group in members.values() for variable in group]
        self._opening = next(k for k, v in enumerate(self._shared) if v.initial is not ZERO)
        self._arrivals: dict[tuple[int, int], int] = {}
        cut = [self._cell(cell, group) for cell, group in members.items()]
        self._linears = [part for part, _, _ in cut]
        systems, self._keys = compile_together(
            [self._calendar(), self._ageing(), *self._linears], STAY_COLUMNS
        )
        self._calendar_system, self._ageing_system = systems[:2]
        self._cells = [
            (system, len(group), exits, has_duration(part), moves)
            for system, group, (part, exits, moves) in zip(
                systems[2:], members.values(), cut, strict=True
            )
        ]
        self._before = Program(Linear(preconditions=linear.preconditions))
        self._after = Program(self._conclusion())

    def _cell(self, cell: object, group: list[Variable]) -> tuple[Linear, list[int], list[int]]:
        """The cell's system, the variables that its flows enter, and the arrivals that it makes."""
        whole = self.linear
        settlements = [
            settlement for settlement in whole.settlements if settlement.source.cell == cell
        ]
        own = [*group, *(settlement.source for settlement in settlements)]
        exits: dict[Variable, Variable] = {}

        def inside(terms: list[Term]) -> list[Term]:
            return [term for term in terms if term.source.cell == cell]

        flows = []
        for target, source, coefficient in inside(whole.flows):
            leaves = target.dynamic and target.cell != cell
            to = exits.setdefault(target, Variable(False)) if leaves else target
            flows.append(Term(to, source, coefficient))
        moved: dict[int, Variable] = {}
        transfers = {}
        for key, (number, grid, terms) in whole.transfers.items():
            kept = []
            for target, source, coefficient in inside(terms):
                if target.dynamic and target.cell != cell:
                    way = self._shared.index(target), number
                    arrival = self._arrivals.setdefault(way, len(self._arrivals))
                    target = moved.setdefault(arrival, Variable(False))
                kept.append(Term(target, source, coefficient))
            if kept:
                transfers[key] = Transfer(number, grid, kept)
        part = Linear(
            end=whole.end,
            discount=whole.discount,
            variables=[*own, *self._sums, *exits.values(), *moved.values()],
            flows=flows,
            transfers=transfers,
            jumps=[Jump(g, phase, inside(t)) for g, phase, t in whole.jumps if inside(t)],
            samples=[Sample(g, phase, inside(t)) for g, phase, t in whole.samples if inside(t)],
            settlements=settlements,
            cutoff=1e-15 * minimum(group[0].size, 1.0),
            watched=group,
            subjects=[subject for subject in whole.subjects if subject.cell in (None, cell)],
            nodes=6 if any(grid.spacing < 1 for grid in whole.grids()) else 9,
        )
        return part, [self._shared.index(target) for target in exits], list(moved)

    def _calendar(self) -> Linear:
        """Stops wherever a cohort's value may jump or kink with its time of entry."""
        whole = self.linear
        dated = (term.coefficient for each in whole.transfers.values() for term in each.terms)
        formulas = [*_coefficients(replace(whole, transfers={})), whole.discount]
        formulas += [formula for formula in dated if uses(formula, "duration")]
        return Linear(
            end=whole.end,
            breaks=[substitute(formula, duration=ZERO) for formula in formulas],
            jumps=[Jump(grid.plain or grid, Phase.AFTER_OBSERVING, []) for grid in whole.grids()],
        )

    def _ageing(self) -> Linear:
        """Stops at each duration at which a coefficient jumps or kinks."""
        whole = self.linear
        parts = walk(_coefficients(whole))
        pure = [part for part in parts if part._uses == {"duration"} and part._op in _DISCRETE]
        lags = [reached(time - lag, 0.0) for grid in whole.grids() for lag in grid.lags]
        breaks = [substitute(part, duration=time) for part in pure]
        return Linear(start=ZERO, end=whole.end - START, breaks=breaks + lags)

    def _conclusion(self) -> Linear:
        """The results and postconditions, with the final sums as columns."""

        def as_column(node: Formula) -> Formula | None:
            if node._op == "final":
                return _sum(self._sums.index(node._data))
            return None

        return Linear(
            results=[rewrite(result, as_column) for result in self.linear.results],
            postconditions=[
                condition._replace(test=rewrite(condition.test, as_column))
                for condition in self.linear.postconditions
            ],
        )

    def solve(
        self, book: Book, effort: Effort, times: Floats, panel: float = 0.0
    ) -> tuple[Floats, Floats]:
        """The final sums and the observations. A fixed `panel` is for measuring the order."""
        self._before.run(book, effort)
        sums, observations, failures = _core.renewal(
            self._cells,
            self._calendar_system,
            self._ageing_system,
            list(self._arrivals),
            range(len(STAY_COLUMNS)),
            len(self._sums),
            self._opening,
            columns_for(self._keys, book),
            book.size,
            effort.rtol,
            effort.workers(book.size),
            failure_limit(book),
            times,
            panel,
        )
        if failures:
            raise_failures(failures, self._linears, book, effort.rtol, ENTRY.column)
        order = self._sums + self._shared
        return sums, observations[:, :, [order.index(v) for v in self.linear.observed]]

    def run(self, book: Book, effort: Effort) -> Floats:
        sums, _ = self.solve(book, effort, np.empty(0))
        return self._after.run(book.steered({_sum(k): s for k, s in enumerate(sums)}), effort)

    @cached_property
    def _running(self) -> RenewalProgram:
        return RenewalProgram(_running_totals(self.linear))

    def tally(
        self, book: Book, effort: Effort, frequency: int, count: int, weights: Numbers | None = None
    ) -> Floats:
        running = self._running.observe(book, effort, np.arange(1, count + 1) / frequency, weights)
        running = running.reshape(-1, count, len(self.linear.observed), 2)
        return np.diff(running, axis=1, prepend=0.0).swapaxes(1, 2)

    def observe(
        self, book: Book, effort: Effort, times: Floats, weights: Numbers | None = None
    ) -> Floats:
        offset = self.linear.offset
        shifts = np.zeros(book.size)
        if offset is not None:
            shifts = Program(Linear(results=[offset])).run(book, effort)[0]
        shape = (len(times), len(self.linear.observed))
        result = np.zeros((book.size, *shape) if weights is None else shape)
        chunk = max(_OBSERVED_AT_ONCE // (len(times) * len(self.linear.variables) + 1), 1)
        order = np.argsort(shifts, kind="stable")
        for alike in np.split(order, np.flatnonzero(np.diff(shifts[order])) + 1):
            for index in (alike[k : k + chunk] for k in range(0, len(alike), chunk)):
                seen = self.solve(book.take(index), effort, times + shifts[index[0]])[1]
                if weights is None:
                    result[index] = seen
                else:
                    factors = np.broadcast_to(weights, book.size)[index]
                    result += (factors[:, None, None] * seen).sum(axis=0)
        return result
