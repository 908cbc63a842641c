"""Maximum likelihood for the parameters in a model's rates."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np

from thiele._book.book import Book
from thiele._engine.program import effort_of
from thiele._policies import batches
from thiele._policies.batches import Chunk
from thiele.errors import InputError, check_choice
from thiele.experience import files
from thiele.experience.comparison import Evidence
from thiele.experience.frailty import Frail
from thiele.experience.grouped import with_constant
from thiele.experience.histories import histories
from thiele.experience.laws import Continuous, Law, discrete
from thiele.experience.likelihoods import Independent, Likelihood, Setting
from thiele.experience.records import (
    EVENTS,
    NEXT,
    Observed,
    check_records,
    codes,
    lives_of,
    numbered,
    record_needs,
)
from thiele.experience.results import Fit, Problem
from thiele.experience.rows import EFFORT, column_of
from thiele.experience.search import Search
from thiele.experience.starts import Scales, roles_of, starting_point
from thiele.formulas.expression import walk
from thiele.formulas.formula import columns_of
from thiele.formulas.parameters import parameter, parameters_of, with_parameters
from thiele.io.files import PathLike
from thiele.io.options import FileOptions
from thiele.limits import Floats, Integers
from thiele.model import Model, check_state
from thiele.valuation.life_table import has_duration

_MOST_EVENTS = 1e7
"""With more, as when they are amounts, a standard error is too fine a measure for the search."""


def _laws(prior: Mapping[str, Any] | None, model: Model, observed: Observed) -> dict[str, Law]:
    if prior is None:
        return {}
    if not isinstance(prior, Mapping) or len(prior) != 1:
        raise InputError('prior names one hidden column, as in {"z": experience.gamma(variance)}')
    ((name, law),) = prior.items()
    check_choice("column of the rates", name, columns_of(model.transitions.values())[0])
    if observed == "grouped":
        raise InputError("a frailty needs the records of lives, not grouped events and exposures")
    if not isinstance(law, Law | Mapping):
        raise InputError(f'the prior of "{name}" must be experience.gamma, lognormal or discrete')
    return {name: discrete(law) if isinstance(law, Mapping) else law}


def _check_model(model: Model, observed: Observed, exact: Sequence[str]) -> None:
    if not isinstance(model, Model):
        raise InputError(f"fit needs a th.Model, not {type(model).__name__}")
    check_choice("way of observing", observed, get_args(Observed))
    if model._moves:
        raise InputError("fit cannot take moves on dates. Fit the rates, and add the moves after.")
    if exact and observed != "visits":
        raise InputError('exact is for observed="visits"')
    for state in exact:
        check_state(model, state, "exact: ")
    if observed == "visits" and has_duration(model):
        raise InputError("visits need a Markov model, since nobody saw when a state was entered")
    steps = (part for part in walk(model.transitions.values()) if part._op in ("floor", "rank"))
    for inside in parameters_of(steps):
        raise InputError(
            f'"{inside.name}" says where a rate steps, so the likelihood has no slope in it. '
            "Fit for each value of it, and compare the log-likelihoods."
        )


def _groups(chunk: Chunk, column: str | None) -> Integers | None:
    """The records numbered by a column, unless each is on its own."""
    if column not in chunk.frame.columns:
        return None
    values = chunk.frame[str(column)]
    if column != "id":
        chunk.book.refuse(values.is_null().to_numpy(), "the cell is empty", column)
    return numbered(values)


def _of_groups(book: Book, groups: Integers, values: Any, column: str | None) -> Floats:
    """The one value that each group has."""
    found = np.zeros(groups.max() + 1)
    found[groups] = values
    book.refuse(found[groups] != values, "it differs between records that share a frailty", column)
    return found


def _clustered(
    clusters: Integers | None, weights: Floats, copies: Floats, scores: Floats
) -> Floats:
    """A unit that stands for several `copies` is so many clusters."""
    weighted = scores * (weights * np.sqrt(copies))
    return weighted if clusters is None else np.array([np.bincount(clusters, x) for x in weighted])


def _law_starts(law: Law) -> dict[str, float]:
    """Classes start apart and equally likely, and a variance at a quarter."""
    if isinstance(law, Continuous):
        guesses = [(law.variance, 0.25)]
    else:
        weights = parameters_of(law.chances)
        guesses = [(value, 2.0 ** (k + 1) / len(law.values)) for k, value in enumerate(law.values)]
        guesses += [(parameter(p.name), 1 / len(law.values)) for p in weights]
    return {formula._data.name: guess for formula, guess in guesses if formula._op == "parameter"}


def fit(
    model: Model | PathLike,
    records: Any,
    *,
    observed: Observed = "continuously",
    exact: str | Sequence[str] = (),
    prior: Mapping[str, Any] | None = None,
    shared: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    options: FileOptions | None = None,
    threads: int | None = None,
) -> Fit:
    """Estimates each `th.parameter` in the model's rates, and in the `prior` of a frailty.

    `model` may be the path of a product file, which then gives the prior too.

    A record is a policy's row with `span` and `next_state`. It stayed in `state` for `span` years
    and then moved to `next_state`, unless that is the same. With `observed="visits"` only the two
    ends were seen, but entry to a state in `exact` happened at the end. With `observed="grouped"` a
    row has the `events` that led to `next_state` and the `exposure` to them.

    Each record has a frailty of its own, or those alike in the column `shared` have one between
    them. The column `weights` multiplies each record's log-likelihood. Robust errors treat those
    alike in `cluster`, or else in `id`, as one.

    `records` is a frame or a file, and `options` and `threads` are as in `th.value_portfolio`.

    >>> records = {"issue_age": [60, 61], "span": [3, 1], "next_state": ["alive", "dead"]}
    >>> fit = th.experience.fit(th.Model({("alive", "dead"): th.parameter("a")}), records)
    >>> round(fit.estimates["a"], 6)
    0.25
    """
    source = None
    if not isinstance(model, Model) and isinstance(model, str | os.PathLike):
        source = files.open_file(model, fitted=False)
        if prior is not None:
            raise InputError("a product file gives its own [prior], so that the saved fit has it")
        source = replace(source, path=source.path.absolute())
        model, prior = source.basis.model, files.laws_in(source) or None
    seen = (exact,) if isinstance(exact, str) else tuple(exact)
    _check_model(model, observed, seen)
    laws = _laws(prior, model, observed)
    if shared is not None and not laws:
        raise InputError("shared says who shares a frailty, so it needs a prior")
    formulas = [*model.transitions.values(), *(f for law in laws.values() for f in law.formulas)]
    parameters = parameters_of(formulas)
    if not parameters:
        raise InputError("the model has no th.parameter to estimate")
    controls = {each.name: column_of(each.name) for each in parameters}
    opened = model._with({k: with_parameters(r, controls) for k, r in model.transitions.items()})
    columns = [control.column for control in controls.values()]
    setting = Setting(opened, columns, observed, seen, effort_of(EFFORT, threads))

    needs = record_needs(opened, observed).without(laws)
    needs = needs.keeping(name for name in (shared, cluster) if name is not None)
    if weights is not None:
        needs = replace(needs, numbers=tuple(dict.fromkeys((*needs.numbers, weights))))
    chunk = batches.whole(records, needs, options)
    chunk, _ = chunk.attempt(lambda book: check_records(book, model, observed, seen))
    book = with_constant(chunk.book) if observed == "grouped" else chunk.book
    if not book.size:
        raise InputError("there are no records to fit")
    weight, count = 1.0 if weights is None else book[weights], book["count"]
    book.refuse(weight < 0, "{:g} is negative", weights)
    if not np.any(weight * count):
        raise InputError("there are no records to fit: each has a count or a weight of 0")
    ids = None if observed == "grouped" else _groups(chunk, "id")
    clusters = ids if cluster is None else _groups(chunk, cluster)
    if cluster is not None and clusters is not None and not clusters.any():
        raise InputError(f'robust errors need several clusters, but "{cluster}" has only one value')
    lives = lives_of(book, ids, episodes=shared == "id") if laws or ids is not None else None

    given: dict[str, float] = {}
    likelihood: Likelihood
    if lives is not None and laws:
        ((hidden, law),) = laws.items()
        groups = _groups(chunk, shared)
        if groups is None:
            groups, lives = np.arange(book.size), lives_of(book, None)
        # A count stands for so many lives, who share a frailty only if their group is more than a
        # life.
        alike = shared in (None, "id")
        copies = _of_groups(book, groups, count if alike else 1.0, "count")
        each = _of_groups(book, groups, weight, weights)
        if clusters is not None and (cluster is not None or alike):
            clusters = _of_groups(book, groups, clusters, cluster).astype(np.int64)
        else:
            clusters = None
        past = histories(
            opened, book, lives, groups, np.broadcast_to(1.0 if alike else count, book.size)
        )
        likelihood = Frail(setting, hidden, law.with_columns(controls), past, each * copies)
        scores = partial(_clustered, clusters, each, copies)
        given, book = _law_starts(law), book.having(**{hidden: 1.0})
    else:
        likelihood = Independent(setting, book, weight * count)
        scores = partial(_clustered, clusters, np.asarray(weight), np.asarray(count))

    scales, mass = (
        Scales(parameters, roles_of(formulas)),
        np.broadcast_to(weight * count, book.size),
    )
    moved = book[EVENTS] if observed == "grouped" else codes(book, "state") != codes(book, NEXT)
    unit = max(mass.sum() / book.array("count").sum(), np.sum(moved * mass) / _MOST_EVENTS)
    start = starting_point(setting, scales, book, mass, given)
    search = Search(likelihood, scales, start, float(unit))
    found = search.run_twice() if observed == "visits" else search.run()
    evidence = Evidence(setting, records, options, book, weights, chunk.use)
    events = float(np.sum(moved * count))
    return Fit(Problem(model, laws, scales, likelihood, scores, events, evidence, source), found)
