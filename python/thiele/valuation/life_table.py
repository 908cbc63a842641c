"""Multi-state life tables, as in Willekens, "Financial demography"."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from thiele import limits
from thiele._book.book import Book
from thiele._book.columns import Needs, formulas_of, needs_of
from thiele._book.controls import HORIZON, START
from thiele._engine.program import Effort, Program, effort_of
from thiele._engine.semi_markov import SemiMarkovProgram, compiled
from thiele._policies.single import Policy, model_for, read_policy
from thiele._systems.occupancy import hazards_system, occupancy_system
from thiele.display import Viewable
from thiele.errors import InputError, check_choice
from thiele.formulas.formula import Formula, uses
from thiele.interest import Curve, InterestByState, discount, rates_in
from thiele.limits import SAME_DATE, Floats
from thiele.model import Basis, Model, check_state

if TYPE_CHECKING:
    import polars as pl

_FEW = 1e-9


class LifeTable(Viewable):
    """Arrays with time first and then states, in the order of `times` and `states`.

    `probabilities` are at each time. `sojourn` (years in each state) and `transitions` (from
    each state to each) are expected totals up to each time, discounted at the table's interest.
    """

    def __init__(
        self, model: Model, times: Floats, p: Floats, plain: Floats, sojourn: Floats, moves: Floats
    ) -> None:
        self.states, self.times = model.states, times
        self.probabilities, self.sojourn, self.transitions = p, sojourn, moves
        self._model, self._plain = model, plain
        origins = {origin for origin, _ in model._links}
        self._live = np.array([state in origins for state in model.states])

    @property
    def survival(self) -> Floats:
        """The probability of being in a state that can still be left."""
        survival: Floats = self.probabilities[:, self._live].sum(axis=1)
        return survival

    def _of_survivors(self, values: Floats) -> Floats:
        survival = self.survival
        shares: Floats = values * self._live / np.where(survival > _FEW, survival, np.nan)[:, None]
        return shares

    @property
    def conditional(self) -> Floats:
        """The state probabilities given survival. NaN where under 1e-9 survive."""
        return self._of_survivors(self.probabilities)

    @property
    def expectancy(self) -> Floats:
        """A survivor's expected years in each state up to the last time, without interest."""
        return self._of_survivors(self._plain[-1] - self._plain)

    def to_frame(self) -> pl.DataFrame:
        """One row for each time and state, with a column `to_<state>` for transitions."""
        import polars as pl

        targets = dict.fromkeys(target for _, target in self._model._links)
        columns = {
            "probability": self.probabilities,
            "conditional": self.conditional,
            "sojourn": self.sojourn,
            "expectancy": self.expectancy,
            **{f"to_{name}": self.transitions[:, :, self.states.index(name)] for name in targets},
        }
        return pl.DataFrame(
            {
                "time": np.repeat(self.times, len(self.states)),
                "state": list(self.states) * len(self.times),
                **{name: values.ravel() for name, values in columns.items()},
            },
            nan_to_null=True,
        )

    def _rows(self) -> Sequence[tuple[str, object]]:
        span = f"{len(self.times)} from {self.times[0]:g} to {self.times[-1]:g}"
        last = zip(self.states, self.probabilities[-1], self.sojourn[-1], strict=True)
        return [
            ("times", span),
            *((state, f"probability {p:.6f} at the end, sojourn {t:.4f}") for state, p, t in last),
        ]


def model_needs(model: Model) -> Needs:
    if not isinstance(model, Model):
        raise InputError(f"this needs a th.Model, not {type(model).__name__}")
    needs: Needs = kept(model, "needs", lambda: needs_of(formulas_of(model), model.states))
    return needs


def kept(model: Model, key: Any, build: Callable[[], Any]) -> Any:
    """What `build` gives, which the model keeps."""
    found = model._cache.get(key)
    if found is None:
        if len(model._cache) > 4 * limits.STATES:
            model._cache.clear()
        found = model._cache[key] = build()
    return found


def has_duration(model: Model) -> bool:
    return any(uses(rate, "duration") for rate in model._formulas())


def model_effort(model: Model, rtol: float | None, threads: int | None = None) -> Effort:
    return effort_of(rtol, threads, 1e-6 if has_duration(model) else 1e-8)


def occupancy(
    model: Model, book: Book, effort: Effort, times: Floats, interest: InterestByState | None = None
) -> Floats:
    """What `occupancy_system` observes, as [policy][time][quantity], for policies in one state."""
    first = book.label("state")
    key = tuple(interest.items()) if isinstance(interest, Mapping) else interest
    program: Program | SemiMarkovProgram = kept(
        model, (first, key), lambda: compiled(occupancy_system(model, first, interest))
    )
    return program.observe(book.steered({HORIZON: float(times[-1])}), effort, times)


def _times(times: Any, book: Book) -> Floats:
    points = limits.increasing(np.atleast_1d(limits.array(times, "times")), "times")
    start = float(book.array(START)[0])
    if len(points) > limits.TIMES:
        raise InputError(f"at most {limits.TIMES:,} times can be asked for, not {len(points):,}")
    if points[0] < start - SAME_DATE or points[-1] > limits.LIFETIME:
        raise InputError(
            f"times are years since issue, from the valuation date at {start:g} up to "
            f"{limits.LIFETIME:g}, but these run from {points[0]:g} to {points[-1]:g}"
        )
    if (np.diff(points) <= 2 * SAME_DATE).any():
        raise InputError("two of the times are the same date")
    return np.maximum(points, start)


def _mix(model: Model, book: Book, start: Mapping[str, float] | None) -> dict[str, float]:
    if start is None:
        return {book.label("state"): 1.0}
    if not isinstance(start, Mapping):
        raise InputError('start must map states to shares, as in {"healthy": 0.9, "sick": 0.1}')
    shares = {
        check_state(model, k): limits.number(w, f"the share of {k}", 0) for k, w in start.items()
    }
    if abs(sum(shares.values()) - 1) > 1e-9:
        raise InputError(f"the shares in start must sum to 1, not {sum(shares.values()):g}")
    return shares


def life_table(
    model: Model,
    policy: Policy,
    times: Any,
    interest: InterestByState = 0,
    method: Literal["exact", "linear"] = "exact",
    *,
    start: Mapping[str, float] | None = None,
    rtol: float | None = None,
) -> LifeTable:
    """The `model`'s life table at `times` years since issue.

    It starts from the policy's state, or from a `start` mix such as `{"active": 0.9, "sick": 0.1}`.
    Years and transitions are discounted at the effective rate `interest`, by default 0. The "exact"
    `method` solves Kolmogorov's equations. The "linear" one takes one step between times, with
    events spread evenly over it. `policy` and `rtol` are as in `th.value`.

    >>> table = th.life_table(th.Model({("alive", "dead"): 0.02}), {"issue_age": 40}, [0, 10])
    >>> table.survival.round(4).tolist()  # e^-0.2
    [1.0, 0.8187]
    """
    check_choice("method", method, ("exact", "linear"))
    model = model_for(model, policy)
    needs, rate = model_needs(model), Basis(model, interest)._rate
    if formulas := [x for x in rates_in(rate) if isinstance(x, Formula)]:
        needs = needs_of([*formulas_of(model), *formulas], model.states)
    book, effort = read_policy(policy, needs), model_effort(model, rtol)
    points, shares, n = _times(times, book), _mix(model, book, start), len(model.states)
    if method == "linear":
        return _linear(model, book, effort, points, rate, shares)

    def mixed(at: InterestByState) -> Floats:
        tables = [occupancy(model, book.in_state(s), effort, points, at)[0] for s in shares]
        table: Floats = np.tensordot(list(shares.values()), tables, 1)
        return table

    plain = mixed(0.0)
    valued = plain if rate == 0 else mixed(rate)
    moves = _square(model, valued[:, 2 * n :])
    return LifeTable(model, points, plain[:, :n], plain[:, n : 2 * n], valued[:, n : 2 * n], moves)


def _square(model: Model, by_transition: Floats) -> Floats:
    n = len(model.states)
    square = np.zeros((len(by_transition), n, n))
    for k, (origin, target) in enumerate(model._links):
        square[:, model.states.index(origin), model.states.index(target)] = by_transition[:, k]
    return square


def _linear(
    model: Model,
    book: Book,
    effort: Effort,
    times: Floats,
    interest: InterestByState,
    shares: Mapping[str, float],
) -> LifeTable:
    if has_duration(model):
        raise InputError('the "linear" method needs a Markov model, without th.duration')
    if model._moves or not isinstance(interest, float | Curve):
        raise InputError(
            'the "linear" method cannot take moves on dates, or interest by formula or state'
        )
    edges = np.append(book["elapsed"], times)
    program = Program(hazards_system(model, tuple(shares)))
    running = program.observe(book.steered({HORIZON: float(times[-1])}), effort, times)[0]
    hazards = _square(model, np.diff(running, axis=0, prepend=0.0))
    leaving, unit = hazards.sum(axis=2), np.eye(len(model.states))
    for step, state in np.argwhere(leaving > 2):
        raise InputError(
            f'the "linear" method would give negative probabilities: the rates out of '
            f'"{model.states[state]}" add up to more than 2 in the step to time {times[step]:g}'
        )
    half = (hazards - leaving[:, :, None] * unit) / 2
    p = [np.array([shares.get(state, 0.0) for state in model.states])]
    for matrix in np.linalg.solve(unit - half, unit + half):
        p.append(p[-1] @ matrix)
    ends = np.array(p)
    mean = (ends[:-1] + ends[1:]) / 2
    v = discount(interest, (edges[:-1] + edges[1:]) / 2 - edges[0])[:, None]
    years = mean * np.diff(edges)[:, None]
    totals = (np.cumsum(x, axis=0) for x in (years, v * years, (v * mean)[:, :, None] * hazards))
    return LifeTable(model, times, ends[1:], *totals)


def transition_matrix(
    model: Model, policy: Policy, span: Any, *, rtol: float | None = None
) -> Floats:
    """The probabilities of each state after `span` years, with the state now in the row.

    Several spans give a stack. With `duration`, the policy's own state keeps its duration and the
    others have just been entered. States are in the order of the `model`'s. `policy` and `rtol` are
    as in `th.value`.

    >>> model = th.Model({("alive", "dead"): th.force(0.1)})
    >>> th.transition_matrix(model, {"issue_age": 90}, 2).round(4).tolist()
    [[0.81, 0.19], [0.0, 1.0]]
    """
    model = model_for(model, policy)
    book, effort = read_policy(policy, model_needs(model)), model_effort(model, rtol)
    spans = limits.array(span, "span")
    if spans.size == 0 or (spans < 0).any():
        raise InputError("span must be a number of years, 0 or more")
    lengths, back = np.unique(spans, return_inverse=True)
    times = _times(book["elapsed"] + lengths, book)
    rows = []
    for state in model.states:
        own = book if state == book.label("state") else book.in_state(state).having(duration=0.0)
        rows.append(occupancy(model, own, effort, times)[0])
    return np.stack(rows, axis=1)[back.reshape(spans.shape)]
