"""The description of a linear system with jumps, whose coefficients are formulas."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple

from thiele._book.controls import START
from thiele.formulas.formula import ONE, ZERO, Formula
from thiele.formulas.functions import (
    absolute,
    duration,
    floor,
    is_zero,
    maximum,
    minimum,
    reached,
    select,
    time,
)
from thiele.limits import SAME_DATE

FINISH = Formula("finish")
"""The time at which the sweep ended."""
EDGE = Formula("edge")
"""In the `edges` of a system: the time, of which even a floor makes no stop."""
SIDE = Formula("side")
"""In the `edges` of a system: -1 where the sweep enters a piece, and 1 where it leaves."""


@dataclass(eq=False)
class Variable:
    """A dynamic variable, which may be read, or a sum, which only receives.

    Dynamic variables with the same `cell` share a stay: a flow into another cell restarts
    the `duration` clock. Errors below about 1e-14 of `size` are not controlled.
    """

    dynamic: bool
    initial: Formula = ZERO
    decay: Formula = ZERO
    size: Formula = ZERO
    cell: object = None

    @property
    def final(self) -> Formula:
        """Its value at the end, for results and postconditions."""
        return Formula("final", (), self)

    @property
    def recorded(self) -> Formula:
        """Its value at the current time, for a system that has this one as its auxiliary system."""
        return Formula("recorded", (time,), self)

    @property
    def current(self) -> Formula:
        """Its value just before a jump, for that jump's coefficients."""
        return Formula("current", (time,), self)


class Term(NamedTuple):
    target: Variable
    source: Variable
    coefficient: Formula


@dataclass(frozen=True, eq=False)
class Grid:
    """`count` times from `origin` on.

    Where they depend on when a stay began, `plain` has every time that any stay could have, and
    `lags` the durations at which they begin and cease.
    """

    origin: Formula
    count: Formula
    spacing: float = 1e3
    plain: Grid | None = None
    lags: tuple[Formula, ...] = ()

    @property
    def last(self) -> Formula:
        return self.origin + (self.count - 1.0) * self.spacing

    @property
    def due(self) -> Formula:
        """In the coefficient of a jump: positive if the time is one of the grid's."""
        nearest = floor((time - self.origin) / self.spacing + 0.5)
        miss = absolute(time - self.origin - nearest * self.spacing)
        return minimum(SAME_DATE - miss, minimum(nearest + 0.5, self.count - nearest))

    def before(self, end: Formula) -> Grid:
        """Its times up to `end`."""
        reach = floor((end - self.origin) / self.spacing) + 1.0
        count = maximum(minimum(reach, self.count), 0.0)
        return replace(self, count=count, plain=self.plain and self.plain.before(end))

    def closing(self, end: Formula) -> Grid:
        """`end`, if that is its last time."""
        due = select(self.count, reached(self.last - end, -SAME_DATE), 0.0)
        return Grid(end, due, plain=self.plain and self.plain.closing(end), lags=self.lags)


NO_TIMES = Grid(ZERO, ZERO)


class Phase(IntEnum):
    """Where a jump stands among the things that happen at one time, in the sweep's direction."""

    BEFORE_OBSERVING = 0
    AFTER_OBSERVING = 1
    CLOSING = 2


class Jump(NamedTuple):
    """Terms applied together at each time of the grid, where the sweep stops."""

    grid: Grid
    phase: Phase
    terms: list[Term]


class Transfer(NamedTuple):
    """A jump that may lead into another cell.

    At one time, transfers come by their `number` and before all else. A backward sweep meets them
    last, and in the opposite order.
    """

    number: int
    grid: Grid
    terms: list[Term]


class Sample(NamedTuple):
    """Terms added to one sum at each time of the grid before the end, without a stop.

    In the phase `CLOSING` it is a stock, which a tally takes value by value and does not discount.
    """

    grid: Grid
    phase: Phase
    terms: list[Term]


class Settlement(NamedTuple):
    """`source` is emptied into the sum `target` at each time of the grid, without a stop."""

    grid: Grid
    target: Variable
    source: Variable


class Condition(NamedTuple):
    """`test` must not be negative. The `reason` is formatted with the `values`."""

    test: Formula
    reason: str
    values: tuple[Formula, ...] = ()
    column: str | None = None


class Subject(NamedTuple):
    """A formula to blame if a coefficient turns out not to be finite."""

    name: str
    formula: Formula
    is_rate: bool = False
    cell: object = None


class Stay(NamedTuple):
    """The kernels of a state with memory, and where they jump with the entry and with time."""

    kernels: Linear
    onsets: Linear | None
    regimes: Linear | None
    by_entry: bool


class Memory(NamedTuple):
    """`variable` is the integral of the past inflow to `source`, times a kernel of a stay."""

    variable: Variable
    source: Variable
    stay: int
    kernel: int


class History(NamedTuple):
    """Volterra equations, as `cpp/volterra/equations.hpp` describes them."""

    system: Linear
    stays: list[Stay]
    memories: list[Memory]


def entered(formula: Formula) -> Formula:
    """The formula's value when the current stay began. Only a system with a history takes it."""
    return Formula("entered", (formula, duration))


@dataclass
class Linear:
    """y' = A(t) y from `start` to `end`, which a `backward` system travels from end to start."""

    start: Formula = START
    end: Formula = START
    backward: bool = False
    discount: Formula = ZERO
    """A rate of decay for all dynamic variables."""
    variables: list[Variable] = field(default_factory=list)
    flows: list[Term] = field(default_factory=list)
    jumps: list[Jump] = field(default_factory=list)
    transfers: dict[object, Transfer] = field(default_factory=dict)
    last_transfer: Formula | None = None
    """When transfers cease, if that is before the end."""
    samples: list[Sample] = field(default_factory=list)
    settlements: list[Settlement] = field(default_factory=list)
    repeats: list[Jump] = field(default_factory=list)
    """Jumps before the end that make no stop, and whose terms are applied one by one. They share
    their spacing with the settlements, and need coefficients that are constant between stops."""
    edges: list[Term] = field(default_factory=list)
    """Added on each `SIDE` of each piece, with the coefficients that hold inside it."""
    kinks: list[list[tuple[Variable, Formula]]] = field(default_factory=list)
    """The gap of each is the sum of these variables times their coefficients."""
    corrections: list[Term] = field(default_factory=list)
    """Flows that are too slight to set the pace of the steps."""
    breaks: list[Formula] = field(default_factory=list)
    """Further formulas at whose jumps the sweep stops."""
    cutoff: Formula | None = None
    """The sweep ends once the `watched` variables add up to no more than this."""
    watched: list[Variable] = field(default_factory=list)
    effort: Formula | None = None
    subjects: list[Subject] = field(default_factory=list)
    preconditions: list[Condition] = field(default_factory=list)
    postconditions: list[Condition] = field(default_factory=list)
    results: list[Formula] = field(default_factory=list)
    observed: list[Variable] = field(default_factory=list)
    offset: Formula | None = None
    """Added to the times of observation, or where the first period of a tally begins."""
    interest: Formula = ZERO
    """The force at which a tally is discounted to the start."""
    worth: Formula = ONE
    """The discount factor that this force gives."""
    recorded: list[Variable] = field(default_factory=list)
    integrated: bool = False
    """The recorded variables are read only in integrals over the whole sweep."""
    forgiving: bool = False
    """Rounding in fast cycles is not held against the tolerance."""
    marches: bool = False
    """It is to be tallied as `cpp/ode/march.hpp` describes, with repeats of any spacing."""
    auxiliary: Linear | None = None
    history: History | None = None
    """In place of an auxiliary system, what the recorded variables come from."""
    nodes: int | None = None
    least_step: float = 0.0
    """Unless the coefficients are exponentials, a policy fails if it needs a shorter step."""

    def variable(
        self,
        initial: Formula = ZERO,
        decay: Formula = ZERO,
        size: Formula = ONE,
        cell: object = None,
    ) -> Variable:
        self.variables.append(Variable(True, initial, decay, size, cell))
        return self.variables[-1]

    def sum(self, size: Formula = ZERO) -> Variable:
        self.variables.append(Variable(False, size=size))
        return self.variables[-1]

    def flow(self, target: Variable, source: Variable, coefficient: Formula) -> None:
        if not is_zero(coefficient):
            self.flows.append(Term(target, source, coefficient))

    def kink(self, gap: Iterable[tuple[Variable, Formula]]) -> Formula:
        """The sign of the gap, 1 or -1. The sweep stops wherever it changes."""
        self.kinks.append([(variable, factor) for variable, factor in gap if not is_zero(factor)])
        return Formula("regime", (time,), len(self.kinks) - 1)

    def all_jumps(self) -> list[Jump]:
        """The jumps and the transfers, in the order in which the sweep meets them."""
        ordered = sorted(self.transfers.values(), key=lambda transfer: transfer.number)
        if self.backward:
            last = (Jump(grid, Phase.AFTER_OBSERVING, terms) for _, grid, terms in ordered[::-1])
            return [*self.jumps, *last]
        return [*(Jump(g, Phase.BEFORE_OBSERVING, terms) for _, g, terms in ordered), *self.jumps]

    def terms(self) -> list[Term]:
        """Every term of the flows, jumps, transfers and samples."""
        dated: list[Jump | Sample] = [*self.all_jumps(), *self.samples]
        return [*self.flows, *(term for group in dated for term in group.terms)]

    def grids(self) -> list[Grid]:
        return [
            *(jump.grid for jump in self.all_jumps()),
            *(sample.grid for sample in self.samples),
            *(settlement.grid for settlement in self.settlements),
        ]
