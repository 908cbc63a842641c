"""Exact life histories, and the portfolio's loss on each path."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from thiele import limits
from thiele._book.book import Book, Numbers
from thiele._book.cases import Bases, Contracts
from thiele._book.columns import Needs
from thiele._book.controls import FUTURE, LEVEL
from thiele._engine.program import Effort
from thiele._engine.sampling import Sampler
from thiele._policies import batches
from thiele._policies.pandas_frames import like_input
from thiele._priors.prior import Hidden, Prior, blaming_prior, revealed, size_of
from thiele._systems.equivalence import UNSOLVABLE
from thiele._systems.features import Feature
from thiele._systems.horizon import with_horizon
from thiele._systems.plan import Plan
from thiele.display import Viewable
from thiele.errors import InputError
from thiele.io.options import FileOptions
from thiele.limits import Floats, Integers
from thiele.risk.distortions import probabilities
from thiele.risk.process import DEFERRAL, process, refuse_sudden_premiums
from thiele.valuation import pricing
from thiele.valuation.future import deferral
from thiele.valuation.levels import balanced
from thiele.valuation.lineup import Lineup, Part

if TYPE_CHECKING:
    import polars as pl

_ROWS_AT_ONCE = 2**17
_MOST_PATHS = 10**9


class Estimate(NamedTuple):
    """A simulated figure with its standard error."""

    value: float
    standard_error: float


class Simulation(Viewable):
    """`losses` has the portfolio's discounted loss on each path.

    `histories`, if asked for, has one row for each move.
    """

    def __init__(self, losses: Floats, histories: Any, seed: int) -> None:
        self.losses, self.histories, self.seed = losses, histories, seed
        self.mean, self.standard_error = mean_of(losses)

    def value_at_risk(self, p: float) -> Estimate:
        """The loss's quantile at `p`. Its error comes from the order statistics around it."""
        level = float(probabilities(limits.number(p, "the probability")))
        reach = 2 * np.sqrt(level * (1 - level) / len(self.losses))
        around = np.clip([level - reach, level, level + reach], 0, 1)
        low, value, high = np.quantile(self.losses, around, method="inverted_cdf")
        return Estimate(float(value), float(high - low) / 4)

    def expected_shortfall(self, p: float) -> Estimate:
        """The mean loss in the worst 1 - `p` of the paths."""
        threshold = self.value_at_risk(p).value
        return mean_of(threshold + np.maximum(self.losses - threshold, 0.0) / (1 - p))

    def _rows(self) -> Sequence[tuple[str, object]]:
        figures = [("mean", self.mean), ("standard error", self.standard_error)]
        return [("paths", len(self.losses)), ("seed", self.seed), *figures]


def mean_of(values: Floats) -> Estimate:
    error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.inf
    return Estimate(float(values.mean()), float(error))


def seed_of(seed: int | None) -> int:
    if seed is None:
        return int(np.random.default_rng().integers(2**53))
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**64:
        raise InputError(f"seed must be a whole number from 0 to 2**64 - 1, not {seed!r}")
    return int(seed)


class Draw(NamedTuple):
    """What to simulate. `keys` seed each row's random numbers."""

    keys: Floats
    copies: Numbers
    paths: int
    seed: int
    by_row: bool
    events: bool


def _sampler(plan: Plan, first: str) -> tuple[Sampler, Floats]:
    frame, names, states = process(plan, first)
    numbers = np.array([plan.basis.model.states.index(name) for name in names], dtype=np.float64)
    return Sampler(frame, states), numbers


def sample(plan: Plan, book: Book, effort: Effort, draw: Draw) -> tuple[Floats, Floats]:
    """The losses, and the moves as rows of policy, life, path, time, origin and destination."""
    losses = np.zeros((book.size, draw.paths) if draw.by_row else draw.paths)
    moves = [np.empty((0, 6))]
    for state, index, part in book.by_state() if book.size else ():
        rows = np.arange(book.size) if index is None else index
        sampler, numbers = plan.cache.get((_sampler, state), partial(_sampler, plan, state))
        own = draw._replace(
            keys=draw.keys[rows], copies=np.broadcast_to(draw.copies, book.size)[rows]
        )
        refuse_sudden_premiums(plan, part, effort)
        if FUTURE in part:
            part = part.steered({DEFERRAL: deferral(plan.basis, part, effort)})
        # Histories go on until everyone has died, however little is then left to pay.
        part = with_horizon(plan, part, effort, discounted=not draw.events)
        rewards, events = sampler.run(part, effort, **own._asdict())
        losses[rows if draw.by_row else slice(None)] += rewards
        events[:, 0] = rows[events[:, 0].astype(np.intp)]
        events[:, 4:] = numbers[events[:, 4:].astype(np.intp)]
        moves.append(events)
    return losses, np.concatenate(moves)


def moves_frame(names: Sequence[str], moves: Floats, ids: pl.Series) -> pl.DataFrame:
    import polars as pl

    moves = moves[np.lexsort((moves[:, 1], moves[:, 0], moves[:, 2]))]
    row, life, path, origin, target = moves[:, [0, 1, 2, 4, 5]].astype(np.int64).T
    states = pl.Series(names)
    columns = {"path": path, "id": ids.gather(row), "life": life, "time": moves[:, 3]}
    return pl.DataFrame(
        {**columns, "source": states.gather(origin), "target": states.gather(target)}
    )


def _averagely_priced(plan: Plan, book: Book, effort: Effort, prior: Prior) -> Book:
    """The book at its given premiums, or else at those that equivalence over the prior gives."""
    level = np.array(book.array("premium")) if plan.pattern else np.zeros(book.size)
    missing = np.flatnonzero(np.isnan(level))
    pricing.require_premiums(plan, book.take(missing))

    def averaged(some: Book, rows: Integers, levels: Floats) -> Floats:
        """The mean cost and income. With a floor or cap they hold only near the levels."""

        def parts(hidden: Hidden) -> Floats:
            tiled = {name: np.tile(values, len(rows)) for name, values in hidden.items()}
            lives = revealed(some.take(rows).repeated(size_of(hidden)), plan.needs, tiled)
            trials = np.repeat(levels, size_of(hidden))
            found = pricing.at_trial(plan, lives, effort.tighter(0.1), trials)
            return found.reshape(3 * len(rows), -1)

        return prior.integrate(parts, effort.rtol, 1e-13).means.reshape(3, -1)

    for first in range(0, len(missing), 64):
        index = missing[first : first + 64]
        equation, size = partial(averaged, book.take(index)), len(index)
        cost, income, solvable = (
            balanced(equation, size, effort.rtol)
            if Feature.KINKS in plan.features
            else equation(np.arange(size), np.zeros(size))
        )
        book.take(index).refuse(solvable < 0, UNSOLVABLE)
        level[index] = cost / income
    return book.steered({LEVEL: level})


def _with_prior(
    plan: Plan, book: Book, effort: Effort, draw: Draw, prior: Prior, shared: bool, offset: int
) -> Iterator[tuple[Floats, Floats]]:
    """Each life on each path has hidden values of its own, and so is a row of its own.

    The keys of their random numbers begin at `offset`.
    """
    ends = np.cumsum(book.array("count")).astype(np.int64)
    common = prior.draw(np.random.default_rng([draw.seed, 0]), draw.paths) if shared else {}
    total = int(ends[-1]) * draw.paths if book.size else 0
    for first in range(0, total, _ROWS_AT_ONCE):
        keys = np.arange(first, min(first + _ROWS_AT_ONCE, total))
        life, path = np.divmod(keys, draw.paths)
        rows = np.searchsorted(ends, life, "right")
        hidden = {name: values[path] for name, values in common.items()}
        hidden = hidden or prior.draw(
            np.random.default_rng([draw.seed, 1, offset + first]), len(keys)
        )
        own = draw._replace(
            keys=(offset + keys).astype(np.float64), copies=1.0, paths=1, by_row=True
        )
        losses, moves = sample(plan, revealed(book.take(rows), plan.needs, hidden), effort, own)
        at = moves[:, 0].astype(np.intp)
        moves[:, :3] = np.array([rows, life - np.append(0, ends)[rows], path]).T[at]
        yield np.bincount(path, losses[:, 0], draw.paths).astype(np.float64), moves


def _reads(plan: Plan, prior: Prior) -> bool:
    return any(name in (*plan.needs.numbers, *plan.needs.labels) for name in prior.names)


def _observed(lineup: Lineup, prior: Prior) -> Needs:
    """The columns that are still needed. A product that reads no hidden one has no prior."""
    for name in lineup.deciding & set(prior.names):
        raise InputError(f'"{name}" is hidden, so it cannot choose a product or a frequency')
    for plan in [plan for plan in lineup.plans if _reads(plan, prior)] or lineup.plans:
        if plan.natural:
            raise InputError(
                "natural premiums cannot be simulated with a prior, which would reveal it"
            )
        prior.check(plan)
    return lineup.needs.without(prior.names)


def simulate(
    contract: Contracts,
    basis: Bases,
    policies: Any,
    paths: int = 10_000,
    seed: int | None = None,
    *,
    histories: bool = False,
    prior: Mapping[Any, Any] | None = None,
    shared: bool = False,
    future: bool = False,
    options: FileOptions | None = None,
    rtol: float | None = None,
    threads: int | None = None,
) -> Simulation:
    """Simulates every life of the portfolio on each path, exactly and without a time grid.

    There are so many `paths`, and a `count` is that many independent lives. Hidden columns are
    drawn from the `prior`, as in `solidarity.analyse`, for each life, or once a path if `shared`. A
    `seed` gives the same results for any number of threads. With `histories` every move is kept.

    `contract`, `basis`, `policies`, `future`, `options`, `rtol` and `threads` are as in
    `th.value_portfolio`.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.01)}), 0)
    >>> cover, book = th.Contract(1, {"death": th.On("dead")}), {"issue_age": [40], "count": [100]}
    >>> found = th.risk.simulate(cover, basis, book, seed=1)
    >>> round(found.value_at_risk(0.95).value)  # of a binomial number of deaths
    3
    """
    lineup = Lineup(contract, basis, rtol=rtol, threads=threads, future=future)
    urn = None if prior is None else Prior(prior)
    count, states = limits.whole(paths, "paths", 1, _MOST_PATHS), lineup.needs.states
    chunk = batches.whole(
        policies, lineup.needs if urn is None else _observed(lineup, urn), options
    )
    start, size = seed_of(seed), chunk.book.size
    # No two lives may share a key. Rows have their positions, and hidden lives come after those.
    spent = size

    def work(part: Part) -> tuple[Floats, Floats]:
        nonlocal spent
        plan, book, effort = part.plan, part.book, part.effort
        lives = book.array("count")
        book.refuse((lives < 0) | (lives % 1 != 0), "{:g} is not a whole number of lives", "count")
        keys = np.arange(float(book.size)) if part.rows is None else part.rows.astype(np.float64)
        draw = Draw(keys, lives, count, start, False, histories)
        if urn is None or not _reads(plan, urn):
            return sample(plan, pricing.priced(plan, book, effort), effort, draw)
        offset, spent = 0 if part.rows is None else spent, spent + int(lives.sum()) * count
        losses, moves = np.zeros(count), [np.empty((0, 6))]
        with blaming_prior():
            book = _averagely_priced(plan, book, effort, urn)
            for some, events in _with_prior(plan, book, effort, draw, urn, shared, offset):
                losses += some
                moves.append(events)
        return losses, np.concatenate(moves)

    chunk, found = lineup.attempt(chunk, work)
    losses, moves = np.zeros(count), [np.empty((0, 6))]
    for part, (own, events) in found:
        losses += own
        numbers = np.array([states.index(state) for state in part.plan.basis.model.states])
        events[:, 0] = np.arange(size)[part.where][events[:, 0].astype(np.intp)]
        events[:, 4:] = numbers[events[:, 4:].astype(np.intp)]
        moves.append(events)
    if not histories:
        return Simulation(losses, None, start)
    frame = moves_frame(states, np.concatenate(moves), chunk.ids())
    return Simulation(losses, like_input(policies, frame), start)
