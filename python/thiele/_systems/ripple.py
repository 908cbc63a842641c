"""Reserves, and integrals of them, without a stop at each instalment.

Instalments c that are h apart make a reserve a sawtooth. With θ the share of the period that has
passed, and B_k Bernoulli's polynomials, write β_k = h^(k-1) B_k(θ) / k!. Then

    V = W + Σ β_k u_k,    u_1 = c,    u_(k+1) = A u_k - u_k' - g_k,

where Thiele's equation is V' = A V - g between the dates, and g = g_0 + Σ β_k g_k holds the claims
that wait for the end of their period. The smooth part W solves W' = A W - g_0 - c / h. The sum is
the ripple, and each term of it is about h λ / 2π of the last, where λ is how fast things change.

In an integral over time the β_k average out. Integrating by parts leaves terms at the edges of
each piece, as in Euler and Maclaurin's formula, so only the smooth parts are ever stepped.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from math import factorial, pi

import numpy as np

from thiele._book.controls import FIXED, LEVEL, START
from thiele._engine.linear import EDGE, SIDE, Jump, Linear, Phase, Term, Variable
from thiele._systems.chain import Chain
from thiele._systems.frame import empty_system, raised
from thiele._systems.net_payments import all_streams
from thiele._systems.plan import Plan
from thiele._systems.reserve_system import weighted
from thiele._systems.schedule import Dates, Stream, highest_frequency, period_end, within
from thiele._systems.thiele import Thiele
from thiele._systems.waves import Wave, mean_of, order_of, shape_of, wave_sum
from thiele.formulas import taylor
from thiele.formulas.formula import ONE, ZERO, Formula, constant
from thiele.formulas.functions import (
    absolute,
    exp,
    floor,
    is_zero,
    maximum,
    minimum,
    product,
    select,
    time,
    total,
)
from thiele.formulas.taylor import Series
from thiele.interest import Curve, Interest, accumulated, force_of, next_change
from thiele.limits import SAME_DATE
from thiele.model import Transition


class Sawtooth:
    """A product's reserves as waves, with their smooth parts as an `auxiliary` system.

    Payments that are not of that `frequency` make stops. By default it is the highest.
    """

    def __init__(self, plan: Plan, first: str, terms: int, frequency: int = 0) -> None:
        self.chain = chain = plan.chain(first)
        streams = all_streams(plan, chain)[0]
        self._terms, self._frequency = terms, frequency or highest_frequency(streams)
        self._h = 1 / self._frequency
        self._expand = taylor.Expansion(terms + 1)
        # A date at an edge belongs to the piece after it, so there θ is 1.
        periods = EDGE * float(self._frequency)
        self._centred = periods + floor(SAME_DATE * self._frequency - periods) + 0.5
        self._periodic: dict[tuple[tuple[int, ...], int, Formula], Formula] = {}
        self._delay = self._delay_wave()

        self.streams = [weighted(stream, FIXED, LEVEL) for stream in streams]
        reading = (stream for stream in streams if stream.reads_reserve)
        self.on_reserve = [weighted(stream, ZERO, ZERO, ONE, ONE) for stream in reading]
        smooth = [new for s in streams for new in self._smoothed(s, plan.schedule.end)]
        thiele = Thiele(plan.schedule, chain, [*self.streams, *self.on_reserve], plan.size)
        mean_reserves = thiele.reserves(chain)
        thiele.define(
            mean_reserves,
            [weighted(stream, FIXED, LEVEL) for stream in smooth],
            [(stream, mean_reserves) for stream in self.on_reserve],
        )
        auxiliary, means = thiele.finished(), mean_reserves.v
        self.auxiliary = auxiliary
        auxiliary.recorded, auxiliary.least_step = list(means.values()), 4 * self._h
        self._decay = {state: self._expand(mean.decay) for state, mean in means.items()}
        self.reserves = self._reserves(means)
        unit = auxiliary.variables[0]
        for state, mean in means.items():
            auxiliary.edges.append(Term(mean, unit, product(SIDE, self._ripple(state))))

    def _ripple(self, state: str, centred: Formula | None = None) -> Formula:
        return total(
            product(self.periodic(key, 0, centred), taylor.coefficient(series))
            for key, series in self.reserves[state].items()
            if key
        )

    def reserve_at(self, state: str, centred: Formula) -> Formula:
        """V where θ - ½ is `centred`. With θ = 0 that is just after a date."""
        return total([self.reserves[state][()][0], self._ripple(state, centred)])

    def read_by(self, linear: Linear) -> None:
        """Lets a forward system read the reserves. It must stop wherever they jump."""
        linear.auxiliary, linear.least_step = self.auxiliary, 4 * self._h
        linear.jumps += [Jump(x.grid, Phase.AFTER_OBSERVING, []) for x in self.auxiliary.jumps]

    def _is_instalment(self, stream: Stream) -> bool:
        return stream.dates is not None and stream.frequency == self._frequency

    def _instalment(self, stream: Stream) -> Formula:
        """c, from its first date until a period after its last."""
        assert stream.dates is not None
        grid = stream.dates.grid
        begins = select(grid.origin - self._h - (START + SAME_DATE), grid.origin, -1.0)
        return within(stream.amount, time, begins, grid.last + self._h)

    def _smoothed(self, stream: Stream, end: Formula) -> list[Stream]:
        """What W is paid instead."""
        if stream.lag == self._frequency:
            return [replace(stream, amount=stream.amount * self._delay[()][0], lag=None)]
        if stream.dates is None or not self._is_instalment(stream):
            return [stream]
        return [
            replace(stream, amount=self._instalment(stream) / self._h, dates=None),
            replace(stream, dates=Dates(stream.dates.grid.closing(end), stream.dates.timing)),
        ]

    def _straddling(self, interest: Interest) -> Formula:
        """What a change of force before the period's end adds to the interest up to that end."""
        if not isinstance(interest, Curve):
            return ZERO
        change = next_change(interest)
        due = (floor((change - SAME_DATE) * float(self._frequency)) + 1.0) * self._h
        extra = accumulated(interest, change, due) - force_of(interest) * (due - change)
        return within(extra, time, due - self._h, None)

    def _delay_wave(self) -> Wave:
        """The discount to the end of the period: e^(-δh(1 - θ)) = φ(-δh) (1 + h Σ δ^k β_k)."""
        force, mean = self.chain.force, ONE
        for k in range(self._terms + 3, 1, -1):
            mean = 1.0 - mean * (force * (self._h / k))
        mean = mean * exp(-self._straddling(self.chain.rate))
        return {(): [mean]} | {
            (k,): [mean * self._h * raised(force, k)] for k in range(1, self._terms)
        }

    def interest_until_paid(self, stream: Stream, interest: Interest) -> Wave:
        """The integral of a force of interest from a claim to the end of its period."""
        assert stream.lag is not None
        if stream.lag != self._frequency:
            return self.wave(accumulated(interest, time, period_end(stream.lag)))
        whole = force_of(interest) * self._h
        return {(): [total([0.5 * whole, self._straddling(interest)])], (1,): [-whole]}

    def wave(self, formula: Formula) -> Wave:
        return {(): self._expand(formula)}

    def times(self, a: Wave, b: Wave) -> Wave:
        pairs = ((tuple(sorted(j + k)), x, y) for j, x in a.items() for k, y in b.items())
        return wave_sum(
            {key: taylor.multiplied(x, y, self._terms - order_of(key))}
            for key, x, y in pairs
            if order_of(key) < self._terms
        )

    def square(self, wave: Wave) -> Wave:
        items = list(wave.items())
        return wave_sum(
            self.times(
                {key: series}, {key: series} | {k: taylor.scaled(x, 2) for k, x in items[:n]}
            )
            for n, (key, series) in enumerate(items)
        )

    def claim(self, stream: Stream) -> Wave:
        """What a transition pays, valued when it happens."""
        if stream.lag == self._frequency:
            return self.times(self.wave(stream.amount), self._delay)
        return self.wave(self.chain.settled(stream))

    def _claims(self, key: Transition) -> Wave:
        return wave_sum(self.claim(s) for s in self.streams if (s.state, s.target) == key)

    def at_risk(self, key: Transition) -> Wave:
        """What a transition costs, counting the change of reserve."""
        share = self.wave(-self.chain.given_up(self.on_reserve)[key])
        given_up = self.times(share, self.reserves[key[0]])
        return wave_sum([self._claims(key), self.reserves.get(key[1], {}), given_up])

    def _generator(
        self, chain: Chain, decay: Mapping[str, Series], x: Mapping[str, Series], length: int
    ) -> dict[str, Series]:
        """-A x: what the exits lead to, less the decay."""
        return {
            state: taylor.added(
                [
                    taylor.scaled(taylor.multiplied(decay[state], x[state], length), -1),
                    *(
                        taylor.multiplied(self._expand(rate), x[target], length)
                        for target, rate in exits.items()
                        if target in x
                    ),
                ]
            )
            for state, exits in chain.exits.items()
        }

    def _reserves(self, means: Mapping[str, Variable]) -> dict[str, Wave]:
        chain, terms = self.chain, self._terms
        annuities = chain.annuities(self.streams)
        dated = [stream for stream in self.streams if self._is_instalment(stream)]
        c = {
            state: self._expand(total(self._instalment(s) for s in dated if s.state == state))
            for state in means
        }
        g = {
            state: wave_sum(
                [
                    {
                        (): taylor.added(
                            [self._expand(annuities[state]), taylor.scaled(c[state], 1 / self._h)]
                        )
                    },
                    *(self.times(self.wave(r), self._claims((state, b))) for b, r in exits.items()),
                ]
            )
            for state, exits in chain.exits.items()
        }
        w = {state: [mean.recorded] for state, mean in means.items()}
        for k in range(terms - 1):
            moved = self._generator(chain, self._decay, w, k + 1)
            for state, series in w.items():
                slope = taylor.coefficient(taylor.added([moved[state], g[state][()]]), k)
                series.append(product(constant(-1 / (k + 1)), slope))
        reserves: dict[str, Wave] = {state: {(): series} for state, series in w.items()}
        u = c
        for k in range(1, terms + 1):
            for state, series in u.items():
                reserves[state][k,] = series
            moved = self._generator(chain, self._decay, u, terms - k)
            u = {
                state: taylor.scaled(
                    taylor.added([moved[state], taylor.derivative(series), g[state].get((k,), [])]),
                    -1,
                )[: terms - k]
                for state, series in u.items()
            }
        return reserves

    def periodic(
        self, key: tuple[int, ...], integrals: int, centred: Formula | None = None
    ) -> Formula:
        """The product of the β_k, integrated so many times, at θ - ½ or else at the edge."""
        centred = self._centred if centred is None else centred
        if (key, integrals, centred) not in self._periodic:
            powers = np.asarray(shape_of(key, integrals).coef, np.float64)
            powers = powers * self._h ** (order_of(key) + integrals)
            # It is even or odd about the middle of the period.
            square, value = centred * centred, ZERO
            for power in powers[::-2].tolist():
                value = total([product(value, square), constant(power)])
            self._periodic[key, integrals, centred] = value if len(powers) % 2 else value * centred
        return self._periodic[key, integrals, centred]

    def by_parts(
        self,
        waves: Mapping[str, Wave],
        chain: Chain,
        decays: Mapping[str, Formula],
        weight: Callable[[tuple[int, ...], int], Formula],
        terms: int,
    ) -> dict[str, Formula]:
        """Σ (-D)^m f times `weight(key, m + 1)`, where f is each state's wave, to so many terms.

        D f = f' - A f on a forward system, whose p follow that chain with those decays. With ψ
        periodic and Ψ_m its repeated integrals, the weight `periodic` gives the bracket in
        ∫ p f ψ = mean(ψ) ∫ p f + [p (Ψ_1 f - Ψ_2 D f + Ψ_3 D² f - ...)].
        """
        decay = {state: self._expand(rate) for state, rate in decays.items()}
        w: dict[str, Series] = {state: [] for state in decays}
        for m in reversed(range(terms)):
            moved = self._generator(chain, decay, w, m + 1)
            w = {
                state: taylor.added(
                    [
                        taylor.scaled(taylor.added([taylor.derivative(later), moved[state]]), -1),
                        *(
                            taylor.scaled(f[: m + 1], weight(key, m + 1))
                            for key, f in waves.get(state, {}).items()
                            if key and order_of(key) + m < terms
                        ),
                    ]
                )
                for state, later in w.items()
            }
        return {s: series[0] for s, series in w.items() if not is_zero(taylor.coefficient(series))}

    def remainder(
        self, chain: Chain, decays: Iterable[Formula], amounts: Iterable[Formula]
    ) -> Formula:
        """A bound on what the series leave out, relative to an instalment."""
        leaving = [absolute(decay) for decay in decays]
        speed = minimum(total(leaving), 2.0 * reduce(maximum, leaving))
        changing = [*(rate for _, _, rate in chain.moves()), *amounts]
        # The k-th root of a k-th derivative, relative to the value, is a rate of change.
        changes: dict[int, list[Formula]] = {}
        for f in map(self._expand, changing):
            if len(f) > 1:
                value = absolute(f[0]) + absolute(f[1]) * self._h + 1e-300
                changes.setdefault(len(f) - 1, []).append(absolute(f[-1]) / value)
        pace = total((factorial(k) * reduce(maximum, c)) ** (1 / k) for k, c in changes.items())
        ratio = (speed + 2.0 * (absolute(chain.force) + pace)) * (self._h / (2 * pi))
        return raised(ratio, self._terms)


class Ripple(Sawtooth):
    """The waves, and the forward system that integrates them on the same basis.

    That system's probabilities `p` are discounted at `power` times the force of interest. With
    `retaining`, what is paid out of the reserve stays in them.
    """

    def __init__(
        self, plan: Plan, first: str, terms: int, power: int, retaining: bool = False
    ) -> None:
        super().__init__(plan, first, terms)
        chain = self.chain
        self.linear = linear = empty_system(plan.schedule, chain, self.streams)
        self.read_by(linear)
        linear.discount = product(constant(float(power)), chain.force)
        self.p = chain.probabilities(linear)
        for state, rate in chain.released(self.on_reserve if retaining else []).items():
            self.p[state].decay = rate
        self._doubt = self._add_doubt()

    def integral(self, waves: Mapping[str, Wave], size: Formula) -> Variable:
        """Adds a sum for ∫ Σ p f dt, where f is each state's wave."""
        linear, result = self.linear, self.linear.sum(size)
        for state, wave in waves.items():
            linear.flow(result, self.p[state], taylor.coefficient(wave.get((), [])))
            means = total(
                product(
                    constant(mean_of(shape_of(key)) * self._h ** order_of(key)),
                    taylor.coefficient(f),
                )
                for key, f in wave.items()
                if len(key) > 1 and sum(key) % 2 == 0
            )
            if not is_zero(means):
                linear.corrections.append(Term(result, self.p[state], means))
        decays = {state: total([p.decay, linear.discount]) for state, p in self.p.items()}
        bracket = self.by_parts(waves, self.chain, decays, self.periodic, self._terms)
        for state, factor in bracket.items():
            linear.edges.append(Term(result, self.p[state], SIDE * factor))
        return result

    def _add_doubt(self) -> Variable:
        """A sum that bounds the relative error of cutting the series short."""
        linear, decays = self.linear, [variable.decay for variable in self.p.values()]
        amounts = [stream.amount for stream in (*self.streams, *self.on_reserve)]
        # The ripple is a smaller share of a reserve that has more instalments in it.
        counts = [
            select(s.dates.grid.count, s.dates.grid.count, 1e9)
            for s in self.streams
            if s.dates is not None and self._is_instalment(s)
        ]
        fewest = reduce(minimum, counts, (linear.end - START) / self._h)
        share = 1.0 / minimum(maximum(0.25 * fewest, 1.0), 12.0)
        doubt = linear.sum()
        bound = share * self.remainder(self.chain, decays, amounts)
        linear.edges += [Term(doubt, variable, bound) for variable in self.p.values()]
        return doubt

    def finished(self, results: Sequence[Formula]) -> Linear:
        """The system, with a bound on its relative error before the results."""
        self.linear.results = [self._doubt.final, *results]
        return self.linear
