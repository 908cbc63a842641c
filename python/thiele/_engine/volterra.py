"""A system with `duration`, as Volterra equations for who is where and a sweep for what is paid.

The rates of entry to each state do not depend on the payments, so they are solved first, with no
dates in them. What is expected to be paid at each time is then a recorded function of time, which
an ordinary sweep sums, discounts and tallies.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from thiele._engine.compiler import smoothness
from thiele._engine.linear import (
    SIDE,
    Grid,
    History,
    Jump,
    Linear,
    Memory,
    Sample,
    Stay,
    Subject,
    Term,
    Variable,
)
from thiele._engine.separation import Inseparable, Separator
from thiele.formulas.expression import walk
from thiele.formulas.formula import CLOCKS, ONE, ZERO, Formula, uses
from thiele.formulas.functions import duration, is_zero, product, reached, select, total

Parts = list[tuple[Variable, Formula]]
"""Variables of the history, each with its coefficient."""


class _Stay:
    """A state in which the time since entry matters, and which can be entered after the start."""

    def __init__(self, separator: Separator, decay: Formula) -> None:
        self.decay, self._separator = decay, separator
        terms = separator.separate(decay)
        self.shared_loss = total(term.now for term in terms if term.kernel is ONE)
        self._own_loss = total(product(t.now, t.kernel) for t in terms if t.kernel is not ONE)
        self.kernels: dict[Formula, int] = {}
        self.rates: list[Formula] = []

    def described(self, frame: Linear) -> Stay:
        separator = self._separator
        formulas = [self._own_loss, *self.kernels]
        onsets, regimes = (separator.steps_in(axis, formulas) for axis in ("entry", "time"))
        if smoothness([*onsets, *regimes]) == "rough":
            raise Inseparable
        kernels = Linear(start=ZERO, end=ZERO)
        survival = kernels.variable(ONE, separator.by_duration(self._own_loss))
        for kernel in [*self.kernels, *([ONE] if regimes else [])]:
            kernels.flow(kernels.sum(), survival, separator.by_duration(kernel))
        kernels.subjects = [Subject("", separator.by_duration(rate), True) for rate in self.rates]
        on_entry, in_time = (
            Linear(end=frame.end, breaks=x) if x else None for x in (onsets, regimes)
        )
        smooth = any(separator.shape(f).varies - {"duration"} for f in [*formulas, *self.rates])
        return Stay(kernels, on_entry, in_time, smooth)


class _Splitter:
    def __init__(self, whole: Linear) -> None:
        self._whole, self._separator = whole, Separator()
        self._system = system = Linear(end=whole.end, auxiliary=whole.auxiliary)
        accruals = {settlement.source for settlement in whole.settlements}
        self._states = [v for v in whole.variables if v.dynamic and v not in accruals]
        self._moves = [flow for flow in whole.flows if flow.target in self._states]
        dated = [
            (grid, term) for grid, _, terms in (*whole.jumps, *whole.samples) for term in terms
        ]
        if whole.transfers or any(term.target in self._states for _, term in dated):
            raise Inseparable

        remembers = {t.source.cell for t in whole.terms() if uses(t.coefficient, "duration")}
        remembers |= {v.cell for v in self._states if uses(v.decay, "duration")}
        remembers |= {term.source.cell for grid, term in dated if grid.lags}
        remembers &= {t.target.cell for t in self._moves if t.target.cell != t.source.cell}
        self._stays: dict[object, _Stay] = {}
        self._ordinary: dict[Variable, Variable] = {}
        for state in self._states:
            if state.cell in remembers:
                stay = self._stays.setdefault(state.cell, _Stay(self._separator, state.decay))
                if stay.decay is not state.decay:
                    raise Inseparable
            # The stay under way at the start has a known time of entry.
            if state.cell not in remembers or not is_zero(state.initial):
                self._ordinary[state] = system.variable(state.initial, state.decay, state.size)
        if any(t.source.cell == t.target.cell and t.source.cell in remembers for t in self._moves):
            raise Inseparable
        self._entries: dict[tuple[Variable, Formula], Variable] = {}
        self._unfed: list[tuple[Variable, Formula]] = []
        self._memories: dict[tuple[Variable, Formula, Formula], Memory] = {}
        self._outputs: dict[tuple[Variable, bool], Formula] = {}
        self._windows: dict[tuple[Formula, ...], Formula] = {}

    def _memory(self, state: Variable, entry: Formula, kernel: Formula) -> Variable:
        if (state, entry, kernel) not in self._memories:
            stay = self._stays[state.cell]
            if (state, entry) not in self._entries:
                self._entries[state, entry] = self._system.sum(state.size)
                self._unfed.append((state, entry))
            self._memories[state, entry, kernel] = Memory(
                self._system.variable(decay=stay.shared_loss, size=state.size),
                self._entries[state, entry],
                list(self._stays).index(state.cell),
                stay.kernels.setdefault(kernel, len(stay.kernels)),
            )
        return self._memories[state, entry, kernel].variable

    def _later(self, state: Variable, coefficient: Formula) -> Iterator[tuple[Variable, Formula]]:
        """The memories, and their coefficients, for the stays that begin after the start."""
        if state.cell in self._stays:
            for now, entry, kernel in self._separator.separate(coefficient):
                yield self._memory(state, entry, kernel), now

    def _first(self, state: Variable, coefficient: Formula) -> Parts:
        return [(self._ordinary[state], coefficient)] if state in self._ordinary else []

    def _everyone(self, state: Variable, coefficient: Formula) -> Parts:
        return [*self._first(state, coefficient), *self._later(state, coefficient)]

    def _output(self, parts: Parts, size: Formula, at_points: bool) -> Formula:
        system, variable = self._system, self._system.sum(size)
        system.flows += [Term(variable, *part) for part in parts]
        system.recorded.append(variable)
        system.observed += [variable] if at_points else []
        return variable.recorded

    def _expected(self, parts: Parts, to: Variable, at_points: bool) -> Formula:
        """The sum of the variables times their coefficients, as the sweep reads it."""
        if self._whole.auxiliary is not None:
            # The history has read the auxiliary system, so the coefficients stay with it.
            return self._output(parts, to.size, at_points) if parts else ZERO
        terms = []
        for variable, coefficient in parts:
            if (variable, at_points) not in self._outputs:
                # A kernel may hold an amount, in any unit.
                size = 1e-6 * variable.size
                self._outputs[variable, at_points] = self._output(
                    [(variable, ONE)], size, at_points
                )
            share = self._outputs[variable, at_points]
            # Where nobody is, an amount may be undefined.
            term = product(coefficient, share)
            terms.append(select(share * share, term, 0.0) if uses(coefficient, *CLOCKS) else term)
        return total(terms)

    def _window(self, lags: tuple[Formula, ...]) -> Formula:
        if lags not in self._windows:
            begun = [reached(duration - lag, 0.0) for lag in lags]
            self._windows[lags] = begun[0] if len(lags) == 1 else begun[0] - begun[1]
        return self._windows[lags]

    def _dated(
        self, grid: Grid, terms: list[Term], unit: Variable
    ) -> Iterator[tuple[Grid, list[Term]]]:
        """A waiting period moves from the dates to the kernel, except in the first stay."""
        first: list[Term] = []
        later = [] if grid.lags else first
        for to, source, amount in terms:
            if source not in self._states:
                first.append(Term(to, source, amount))
                continue
            within = self._separator.times(amount, self._window(grid.lags)) if grid.lags else amount
            for found, parts in (
                (first, self._first(source, amount)),
                (later, list(self._later(source, within))),
            ):
                found += [Term(to, unit, self._expected(parts, to, True))] if parts else []
        if first or not terms:
            yield grid, first
        if later and later is not first:
            yield grid.plain or grid, later

    def _check_rates(self) -> None:
        """A rate cannot be negative if none of its factors is."""
        for subject in self._whole.subjects:
            if not subject.is_rate:
                continue
            if any(state.cell == subject.cell for state in self._ordinary):
                self._system.subjects.append(subject)
            if subject.cell in self._stays:
                for now, _, kernel in self._separator.separate(subject.formula):
                    self._system.subjects.append(subject._replace(formula=now))
                    self._stays[subject.cell].rates.append(kernel)

    def sweep(self) -> Linear:
        whole, system = self._whole, self._system
        if any(part._op == "final" and part._data in self._states for part in walk(whole.results)):
            raise Inseparable
        linear = replace(whole, flows=[], jumps=[], samples=[], edges=[], auxiliary=None, nodes=9)
        linear.variables = [v for v in whole.variables if v not in self._states]
        linear.subjects = []
        unit = linear.variable(ONE, size=self._states[0].size)
        paid: dict[Variable, Parts] = {}
        for to, source, coefficient in whole.flows:
            if to not in self._states:
                paid.setdefault(to, []).extend(self._everyone(source, coefficient))
        for to, parts in paid.items():
            linear.flow(to, unit, self._expected(parts, to, False))
        for grid, phase, terms in whole.jumps:
            linear.jumps += [Jump(g, phase, t) for g, t in self._dated(grid, terms, unit)]
        for grid, phase, terms in whole.samples:
            linear.samples += [Sample(g, phase, t) for g, t in self._dated(grid, terms, unit)]
        linear.observed = [self._gauge(linear, unit, variable) for variable in whole.observed]

        for to, source, rate in self._moves:
            if to.cell not in self._stays:
                system.flows += [Term(self._ordinary[to], *p) for p in self._everyone(source, rate)]
        while self._unfed:
            state, entry = self._unfed.pop()
            for source, rate in ((s, rate) for to, s, rate in self._moves if to is state):
                for variable, now in self._everyone(source, rate):
                    system.flow(self._entries[state, entry], variable, product(now, entry))
        self._check_rates()
        if any(not stay.kernels for stay in self._stays.values()):
            raise Inseparable
        stays = [stay.described(whole) for stay in self._stays.values()]
        linear.history = History(system, stays, list(self._memories.values()))
        return linear

    def _gauge(self, linear: Linear, unit: Variable, variable: Variable) -> Variable:
        """What to observe for a variable. A state's is set as each piece ends, and then cleared."""
        if variable not in self._states:
            return variable
        gauge, share = linear.variable(variable.initial), self._everyone(variable, ONE)
        linear.edges.append(
            Term(gauge, unit, select(SIDE, self._expected(share, gauge, True), 0.0))
        )
        linear.edges.append(Term(gauge, gauge, select(SIDE, 0.0, -1.0)))
        return gauge


def with_history(linear: Linear) -> Linear | None:
    """The system as a sweep that reads a history, if it has such a form."""
    try:
        return _Splitter(linear).sweep()
    except Inseparable:
        return None
