"""A contract on a basis: its streams with their unknowns resolved, and its compiled programs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from thiele import limits
from thiele._book.book import Book
from thiele._book.columns import product_needs
from thiele._book.controls import FIXED, HORIZON, LEVEL, NATURAL_WEIGHT, START
from thiele._engine.linear import FINISH, Grid, Jump, Linear, Phase, Term, Variable
from thiele._engine.program import Effort, Program, effort_of
from thiele._engine.semi_markov import SemiMarkovProgram, compiled
from thiele.contract import NATURAL, Contract
from thiele.errors import InputError
from thiele.formulas.formula import ONE, ZERO, Formula, constant, uses
from thiele.formulas.functions import is_zero, maximum, premium, product, reached, total
from thiele.limits import SAME_DATE, Floats
from thiele.model import Basis, Transition
from thiele.payments import At
from thiele.valuation import equations, natural
from thiele.valuation.chain import Chain, closure, usual_size
from thiele.valuation.schedule import Schedule, Stream

_KEPT_CONTRACTS = 64
Built = TypeVar("Built")


class NetPayments(NamedTuple):
    """Streams at the premium level, with premiums negative, and the system that they read."""

    chain: Chain
    streams: list[Stream]
    auxiliary: Linear | None
    reserves: Mapping[str, Formula]
    size: Formula
    at_risk: Mapping[Transition, Formula] = {}
    """What each transition costs, counting the change of reserve."""


Route = Callable[[Book], Floats]
"""A way to results, as [result][policy], which are NaN where it cannot meet the tolerance."""


def first_found(book: Book, routes: Sequence[Route]) -> Floats:
    """Each policy's results from the first route that has them. The last must not give up."""
    if not book.size:
        return routes[-1](book)
    found = routes[0](book)
    missing = np.flatnonzero(np.isnan(found[0]))
    if missing.size and len(routes) > 1:
        found[:, missing] = first_found(book.take(missing), routes[1:])
    return found


def product_of(contract: Contract, basis: Basis) -> Product:
    """The product, which the basis keeps so that nothing is compiled twice."""
    if not isinstance(contract, Contract) or not isinstance(basis, Basis):
        given = f"{type(contract).__name__} and {type(basis).__name__}"
        raise InputError(f"this needs a th.Contract and a th.Basis, in that order, not {given}")
    found: Product | None = basis._cache.get(contract)
    if found is None:
        if len(basis._cache) >= _KEPT_CONTRACTS:
            basis._cache.clear()
        found = basis._cache[contract] = Product(contract, basis)
    return found


class Product:
    """`pattern` adds premium streams, even beside natural premiums."""

    def __init__(self, contract: Contract, basis: Basis, pattern: Sequence[Stream] = ()) -> None:
        self.contract, self.basis, self.natural = contract, basis, contract._natural
        self.added = pattern
        self.needs = product_needs(contract, basis)
        self.schedule = Schedule(contract, basis.model)
        self.groups = {name: group for group, named in contract._groups.items() for name in named}
        if self.natural:
            self.groups[NATURAL] = "premiums"
        streams = [*self.schedule.streams, *pattern]
        self.groups |= {stream.name: stream.group for stream in pattern}
        self.costs = [stream for stream in streams if stream.group != "premiums"]
        self.pattern = [s.paying(s.amount * premium) for s in streams if s.group == "premiums"]
        self.on_reserve = [stream for stream in self.costs if uses(stream.amount, "reserve")]
        rates = basis.model.transitions.values()
        self.uses_duration = any(s.uses_duration for s in streams) or any(
            uses(rate, "duration") for rate in rates
        )
        self.periodic = self.natural is not None and self.natural.frequency is not None
        self.has_reserves = not self.uses_duration and not (
            self.periodic and (self.pattern or basis.premium_basis)
        )
        """Whether one backward sweep gives the reserves."""
        self.size = usual_size(
            product(LEVEL, payment.amount) if group == "premiums" else payment.amount
            for group, named in contract._groups.items()
            for payment in named.values()
        )
        self._programs: dict[Any, Any] = {}
        self._check()

    def _check(self) -> None:
        pricing = self.basis.premium_basis or self.basis
        if self.periodic and any(uses(r, "duration") for r in pricing.model.transitions.values()):
            self.uses_duration = True
        if self.periodic:
            self.refuse_duration("th.Natural with a frequency")
        if self.on_reserve:
            self.refuse_duration("th.reserve in an amount")
        if len(equations.by_dates(self.on_reserve)) > 1:
            raise InputError("only one payment with dates may depend on th.reserve")

    def with_premium(self) -> Product:
        """The product, with a single premium at issue if it has no premiums."""
        if self.pattern or self.natural:
            return self
        single = self.schedule.streams_of("single premium", "premiums", At(0, None))
        return self.kept("single", lambda: Product(self.contract, self.basis, single))

    def on_premium_basis(self) -> Product:
        pricing = self.basis.premium_basis
        if pricing is None:
            return self
        return self.kept("pricing", lambda: Product(self.contract, pricing, self.added))

    def refuse_duration(self, what: str) -> None:
        if self.uses_duration:
            raise InputError(
                f"{what} needs a Markov model, but this product depends on the time spent in a "
                "state, through th.duration, waiting or max_duration"
            )

    def require_reserves(self, what: str) -> None:
        self.refuse_duration(what)
        if not self.has_reserves:
            raise InputError(f"{what} cannot take natural premiums that are set on another basis")

    def effort(self, rtol: float | None, threads: int | None = None) -> Effort:
        return effort_of(rtol, threads, 1e-6 if self.uses_duration else 1e-8)

    def kept(self, key: Any, build: Callable[[], Built]) -> Built:
        found: Built | None = self._programs.get(key)
        if found is None:
            found = self._programs[key] = build()
        return found

    def program(self, build: Callable[..., Linear], *key: Any) -> Program | SemiMarkovProgram:
        """`build(self, *key)`, compiled once."""
        return self.kept((build, *key), lambda: compiled(build(self, *key)))

    def chain(self, first: str, whole: bool = False) -> Chain:
        """With `whole`, even the states in which nothing more can be paid."""
        wanted = None if whole else [stream.state for stream in self.costs + self.pattern]
        return Chain(self.basis.model, self.basis.interest, [first], wanted)

    @cached_property
    def whole_life(self) -> equations.WholeLife:
        streams, back = (
            self.costs + self.pattern,
            [key[::-1] for key in self.basis.model.transitions],
        )
        ends = dict.fromkeys(stream.until for stream in streams if stream.until is not None)
        states = closure((stream.state for stream in streams if stream.until is None), back)
        return equations.WholeLife(states, reduce(maximum, ends) if ends else ZERO)

    @property
    def fades(self) -> bool:
        """Whether a forward sweep finds its own end. With `duration` it needs a horizon."""
        return self.schedule.for_life and not self.uses_duration

    def streams(self, chain: Chain) -> tuple[list[Stream], Linear | None, dict[str, Variable]]:
        """Every stream, the auxiliary system that natural premiums read, and its variables."""
        streams = chain.own(self.costs + self.pattern)
        if self.natural is None or not chain.states:
            return streams, None, {}
        basis = self.basis.premium_basis or self.basis
        pricing = Chain(basis.model, basis.interest, chain.states, [s.state for s in self.costs])
        costs = pricing.own(self.costs)
        if self.natural.frequency is None or not pricing.states:
            return streams + chain.own(natural.continuous(pricing, costs)), None, {}
        resets = equations.period_ends(self.natural.frequency, self.schedule.end)
        resets = Grid(resets.origin, resets.count - 1.0, resets.spacing)
        auxiliary, (ahead,) = equations.thiele(
            self.schedule, pricing, [costs], [], self.size, resets
        )
        auxiliary.recorded = list(ahead.values())
        premiums = natural.periodic(self.schedule, costs, ahead, self.natural.frequency)
        return streams + chain.own(premiums), auxiliary, ahead

    def thiele(
        self, chain: Chain, streams: Sequence[Stream], weights: Sequence[tuple[Formula, Formula]]
    ) -> tuple[Linear, list[dict[str, Variable]]]:
        """Reserves for each pair of weights on the fixed amounts and on the premium."""
        variants = [[weighted(stream, *pair) for stream in streams] for pair in weights]
        return equations.thiele(self.schedule, chain, variants, self.per_reserve(chain), self.size)

    def per_reserve(self, chain: Chain) -> list[Stream]:
        """What is paid for each unit of the reserve."""
        return [stream.paying(stream.parts.per_reserve) for stream in chain.own(self.on_reserve)]

    def net(self, first: str, *, reserves: bool = False, whole: bool = False) -> NetPayments:
        chain = self.chain(first, whole)
        streams, auxiliary, variables = self.streams(chain)
        if not self.periodic and (reserves or self.on_reserve):
            auxiliary, (variables,) = self.thiele(chain, streams, [(FIXED, LEVEL)])
            auxiliary.recorded = list(variables.values())
        values = dict.fromkeys(chain.states, ZERO)
        values |= {state: variable.recorded for state, variable in variables.items()}
        net = [weighted(stream, FIXED, LEVEL, values[stream.state]) for stream in streams]
        given_up = chain.given_up(self.per_reserve(chain))
        at_risk = {
            (a, b): total([lump, values.get(b, ZERO)]) - product(given_up[a, b], values[a])
            for (a, b), lump in chain.lumps(weighted(s, FIXED, LEVEL) for s in streams).items()
        }
        return NetPayments(chain, net, auxiliary if variables else None, values, self.size, at_risk)

    def run(
        self, build: Callable[..., Linear], book: Book, effort: Effort, *key: Any, power: int = 1
    ) -> Floats:
        """The results of `build(self, state, *key)`, which are moments of order `power`."""

        def in_state(state: str, part: Book) -> Floats:
            program = self.program(build, state, *key)
            if self.schedule.for_life and (self.uses_duration or program.linear.auxiliary):
                part = self.bounded(part, effort, power=power)
            return program.run(part, effort)

        return book.gather(in_state)

    def attempt(
        self, build: Callable[..., Linear], book: Book, effort: Effort, *key: Any, power: int = 1
    ) -> Floats:
        """As `run`, for some policies in one state, with NaN for those that it fails on."""
        program = self.program(build, book.label("state"), *key)
        return program.attempt(self.bounded(book, effort, power=power), effort)

    def bounded(
        self,
        book: Book,
        effort: Effort,
        discounted: bool = True,
        power: int = 1,
        depth: float = limits.NEGLIGIBLE,
    ) -> Book:
        """Policies in one state, with a horizon after which nothing worth counting is paid.

        That holds for moments up to order `power`, and for probabilities down to `depth`.
        """
        if not self.schedule.for_life or HORIZON in book or not book.size:
            return book
        found = (self._last(book, effort, discounted, k, depth) for k in {1, power})
        return book.steered({HORIZON: reduce(np.maximum, found)})

    def _last(self, book: Book, effort: Effort, *key: Any) -> Floats:
        program = self.program(_horizon, book.label("state"), *key)
        rough = Effort(1e-4, effort.threads)
        book = book if LEVEL in book else book.steered({LEVEL: 1.0})
        if isinstance(program, Program):
            return np.asarray(np.floor(program.run(book, rough)[0] + 1e-6) + 1.0)
        start = book.array(START)
        span = np.maximum(125.0 - book.array("issue_age") - start, 10.0)
        pending, before = np.arange(book.size), np.full(book.size, np.inf)
        while pending.size:
            part = book.take(pending).steered({HORIZON: np.ceil(start + span)[pending]})
            part.refuse(span[pending] > limits.LIFETIME, equations.NEVER_ENDS)
            left = program.run(part, rough)[0]
            part.refuse(left > 10 * before, equations.NEVER_ENDS)
            unfinished = left > 1e-4 * effort.rtol
            pending, before = pending[unfinished], left[unfinished]
            span[pending] *= 1.5
        return np.asarray(np.ceil(start + span))

    def ends(self, book: Book, effort: Effort) -> Floats:
        """When each policy's sweep ends."""
        alone = effort if book.size > 100_000 else Effort(effort.rtol, 1)
        end: Floats = self.program(_ends).run(book, alone)[0]
        return end


def weighted(stream: Stream, fixed: Formula, level: Formula, reserve: Formula = ZERO) -> Stream:
    """The stream as a cost, with weights on its fixed part, its premium and its reserve."""
    parts = stream.parts
    if stream.name == NATURAL and stream.group == "premiums" and not is_zero(fixed):
        fixed = NATURAL_WEIGHT
    pairs = ((fixed, parts.fixed), (level, parts.per_premium), (reserve, parts.per_reserve))
    return stream.paying(total(product(stream.sign, weight, part) for weight, part in pairs))


def _ends(plan: Product) -> Linear:
    return Linear(results=[plan.schedule.end], preconditions=plan.schedule.conditions)


def _horizon(plan: Product, first: str, discounted: bool, power: int, depth: float) -> Linear:
    """Where the discounted probabilities fade, or with `duration`, what is left at a horizon."""
    chain = plan.chain(first)
    streams = [weighted(s, ONE, ONE) for s in chain.own(plan.costs + plan.pattern)]
    linear = equations.frame(plan.schedule, chain, streams)
    linear.discount = product(constant(power), chain.force) if discounted else ZERO
    p = chain.probabilities(linear)
    lifelong = (plan.schedule.payments.get(s.name) for s in streams if s.until is None)
    if chain.uses_duration or any(x and uses(x.amount, "duration") for x in lifelong):
        left = linear.sum()
        equations.allow_for_growth(linear, streams, power)
        ending = Grid(HORIZON, reached(linear.end - HORIZON, -SAME_DATE))
        terms = [
            Term(left, variable, equations.raised(equations.growth(streams, variable.cell), power))
            for variable in plan.whole_life.among(p)
        ]
        linear.jumps.append(Jump(ending, Phase.AFTER_OBSERVING, terms))
        linear.results = [left.final + reached(plan.whole_life.after - HORIZON, SAME_DATE)]
        return linear
    equations.truncate_tail(linear, plan.whole_life, [p], streams, power, depth)
    # Constant rates would otherwise be taken to the very end in one step.
    linear.jumps.append(Jump(Grid(START, constant(1e4), 10.0), Phase.AFTER_OBSERVING, []))
    linear.results = [FINISH]
    return linear
