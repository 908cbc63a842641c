"""A plan of insurance: a contract on a basis, with its payments sorted into streams."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, reduce
from operator import or_

from thiele._book.columns import product_needs
from thiele._book.controls import LEVEL
from thiele._engine.program import Effort, effort_of
from thiele._systems.chain import Chain, usual_size
from thiele._systems.features import REFUSALS, Analysis, Feature, Method, Use
from thiele._systems.frame import by_dates
from thiele._systems.programs import Cache, Programs
from thiele._systems.schedule import Schedule, Stream
from thiele._systems.tails import WholeLife
from thiele.contract import CEDED, NATURAL, Contract
from thiele.errors import InputError
from thiele.formulas.formula import ZERO, uses
from thiele.formulas.functions import maximum, premium, product
from thiele.formulas.linear import has_kinks
from thiele.interest import is_plain, uniform
from thiele.model import Basis, closure
from thiele.payments import At

_KEPT_CONTRACTS = 128
"""Entries in a basis's cache. A contract has two: its plan, and its cases."""


def plan_of(contract: Contract, basis: Basis) -> Plan:
    """The plan, which the basis keeps so that nothing is compiled twice."""
    if not isinstance(contract, Contract) or not isinstance(basis, Basis):
        given = f"{type(contract).__name__} and {type(basis).__name__}"
        raise InputError(f"this needs a th.Contract and a th.Basis, in that order, not {given}")
    found: Plan | None = basis._cache.get(contract)
    if found is None:
        if len(basis._cache) >= _KEPT_CONTRACTS:
            basis._cache.clear()
        found = basis._cache[contract] = Plan(contract, basis)
    return found


class Plan:
    """What the systems are built from. `pattern` adds premium streams, even beside natural ones.

    `costs` are the streams of benefits and expenses, and `pattern` those of the premiums at a
    level of 1. `ceded` are the reinsurer's, which count towards the loss only if the plan `is_net`.
    `groups` says which of those each named payment is.
    """

    def __init__(self, contract: Contract, basis: Basis, pattern: Sequence[Stream] = ()) -> None:
        self.contract, self.basis, self.natural = contract, basis, contract._natural
        self.added, self.is_net = pattern, contract._gross is not None
        self.needs = product_needs(contract, basis)
        self.schedule = Schedule(contract, basis.model)
        self.groups = {name: group for group, named in contract._groups.items() for name in named}
        if self.natural:
            self.groups[NATURAL] = "premiums"
        streams = [*self.schedule.streams, *pattern]
        self.groups |= {stream.name: stream.group for stream in pattern}
        self.costs = [stream for stream in streams if stream.group in ("benefits", "expenses")]
        self.ceded = [stream for stream in streams if stream.group == CEDED]
        self.pattern = [s.paying(s.amount * premium) for s in streams if s.group == "premiums"]
        self.streams = self.costs + self.pattern + self.ceded
        self.on_reserve = [stream for stream in self.costs if stream.reads_reserve]
        self.features = self._features(streams)
        self.size = usual_size(
            product(LEVEL, payment.amount) if group == "premiums" else payment.amount
            for group, named in contract._groups.items()
            for payment in named.values()
        )
        self.programs, self.cache = Programs(self), Cache()
        self._check()

    def _features(self, streams: Sequence[Stream]) -> Feature:
        pricing = self.basis.premium_basis
        periodic = self.natural is not None and self.natural.frequency is not None
        bases = [self.basis, pricing] if periodic and pricing else [self.basis]
        rates = [rate for basis in bases for rate in basis.model._formulas()]
        reading = [stream.amount for stream in streams if stream.reads_reserve]
        apart = pricing is not None and any(uses(x, "pricing_reserve") for x in reading)
        rates += pricing.model._formulas() if pricing and apart else []
        present = {
            Feature.DURATION: any(stream.uses_duration for stream in streams)
            or any(uses(rate, "duration") for rate in rates),
            Feature.RESERVE_IN_AMOUNT: bool(reading),
            Feature.NATURAL: self.natural is not None,
            Feature.PERIODIC_NATURAL: periodic,
            Feature.MIXED_NATURAL: periodic and bool(self.pattern or pricing or self.is_net),
            Feature.MOVES: bool(self.basis.model._moves),
            Feature.KINKS: any(has_kinks(x.amount) for x in self.schedule.payments.values()),
            Feature.PRICING_RESERVE: apart,
            Feature.NET_ON_RESERVE: self.is_net and bool(reading),
            Feature.EARLY_CLAIMS: any(stream.early for stream in streams),
            Feature.VARYING_INTEREST: not is_plain(self.basis._rate),
            Feature.INTEREST_BY_STATE: uniform(self.basis._rate) is None,
        }
        return reduce(or_, (feature for feature in present if present[feature]), Feature(0))

    def _check(self) -> None:
        if Feature.PERIODIC_NATURAL in self.features:
            self.require(Analysis.PERIODIC_NATURAL_PREMIUMS)
        if Feature.RESERVE_IN_AMOUNT in self.features:
            self.require(Analysis.PAYMENTS_ON_RESERVE)
        if len(by_dates(self.on_reserve)) > 1:
            raise InputError("only one payment with dates may depend on th.reserve")
        in_arrear = any(dates.timing == "arrear" for dates in by_dates(self.on_reserve))
        if in_arrear and any(s.move and s.reads_reserve for s in self.streams):
            raise InputError(
                "a claim on a move and an instalment in arrear cannot both depend on th.reserve"
            )

    def with_premium(self) -> Plan:
        """The plan, with a single premium at issue if it has no premiums."""
        if self.pattern or self.natural:
            return self
        single = self.schedule.streams_of("single premium", "premiums", At(0, None))
        return self.cache.get("single", lambda: Plan(self.contract, self.basis, single))

    def at_fixed_prices(self) -> Plan:
        """The plan whose th.pricing_reserve stays as it is when the basis changes."""
        basis = self.basis
        if basis.premium_basis or not any(uses(s.amount, "pricing_reserve") for s in self.streams):
            return self
        apart = Basis(basis.model, basis.interest, premium_basis=basis)
        return self.cache.get("fixed prices", lambda: Plan(self.contract, apart, self.added))

    def gross(self) -> Plan:
        """The plan before reinsurance."""
        contract = self.contract._gross
        if contract is None:
            return self
        return self.cache.get("gross", lambda: Plan(contract, self.basis, self.added))

    def on_premium_basis(self) -> Plan:
        pricing = self.basis.premium_basis
        if pricing is None:
            return self
        return self.cache.get("pricing", lambda: Plan(self.contract, pricing, self.added))

    def allows(self, method: Use) -> bool:
        return not self.features & method.cannot_take

    def require(self, analysis: Use) -> None:
        for feature in self.features & analysis.cannot_take:
            raise InputError(f"{analysis.name} {REFUSALS[feature]}")

    @cached_property
    def uses_duration(self) -> bool:
        return Feature.DURATION in self.features

    def effort(self, rtol: float | None, threads: int | None = None) -> Effort:
        return effort_of(rtol, threads, 1e-6 if self.uses_duration else 1e-8)

    def chain(self, first: str, *, whole: bool = False) -> Chain:
        """With `whole`, even the states in which nothing more can be paid."""
        wanted = None if whole else [stream.state for stream in self.streams]
        return Chain(self.basis.model, self.basis._rate, [first], wanted)

    @cached_property
    def whole_life(self) -> WholeLife:
        streams, back = self.streams, [key[::-1] for key in self.basis.model._links]
        ends = dict.fromkeys(stream.until for stream in streams if stream.until is not None)
        states = closure((stream.state for stream in streams if stream.until is None), back)
        return WholeLife(states, reduce(maximum, ends) if ends else ZERO)

    @cached_property
    def finds_own_end(self) -> bool:
        """Whether a forward sweep finds its own end. With `duration` it needs a horizon."""
        return self.schedule.for_life and self.allows(Method.TRUNCATED_TAIL)
