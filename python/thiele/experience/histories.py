"""The likelihood of lives with a frailty, as signed averages over stretches of their histories.

A frailty has its prior at issue, and a record is conditional on the state in which it begins. With
E the mean over the prior, and P the chance of getting from issue to the first record's state,

    L = E[P · L_1 · L_2 ···] / E[P].

A gap between two records of a life is conditioned on in the same way. So log L is a sum of *terms*
± log E[exp(the sum of some rows' log-likelihoods)], where a row is a record, an entry or a gap.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from thiele._book.book import Book, Labels
from thiele.experience.records import NEXT, SPAN, TOUCHING, Lives, codes, possible
from thiele.limits import Floats, Integers
from thiele.model import Model, closure
from thiele.valuation.life_table import has_duration


class Histories(NamedTuple):
    """The rows are the `records`, then the `stays` without a move, and then the `passages`.

    Of a passage only the ends are known.
    """

    records: Book
    stays: Book
    passages: Book
    terms: Any
    """A sparse matrix, [term][row], of how often each row counts."""
    signs: Any
    """Another, [group][term]."""


def _unseen(book: Book, lives: Lives) -> tuple[Book, Integers]:
    """As records: the time before each life's first, and each gap. Also the record after each."""
    ordered = book.take(lives.order)
    places = np.flatnonzero((lives.first & (ordered.array("elapsed") > 0)) | lives.resumed)
    now, last, gap = ordered.take(places), ordered.take(places - 1), lives.resumed[places]
    ended = last.array("issue_age") + last["elapsed"] + last[SPAN] - now["issue_age"]
    since = np.where(gap, ended, 0.0)
    stayed = codes(last, "state") == codes(last, NEXT)
    state = np.where(gap, codes(last, NEXT), codes(now, "issue_state")).astype(np.float64)
    names = book.labels["state"].names
    unseen = now.labelled(state=Labels(state, names), **{NEXT: now.labels["state"]}).having(
        elapsed=since,
        span=now["elapsed"] - since,
        duration=np.where(gap & stayed, last["duration"] + last[SPAN], 0.0),
        final_duration=now["duration"],
    )
    return unseen, places


def _never_left(model: Model, unseen: Book) -> Any:
    """Whether the life must have been in one state all through each of these."""
    links = model._links
    returns = [s in closure([b for a, b in links if a == s], links) for s in model.states]
    state = codes(unseen, "state")
    lasted = unseen["final_duration"] >= unseen["duration"] + unseen[SPAN] - TOUCHING
    return (state == codes(unseen, NEXT)) & (~np.array(returns)[state] | lasted)


def histories(
    model: Model, book: Book, lives: Lives, groups: Integers, copies: Floats
) -> Histories:
    """`groups` numbers those who share a frailty, and each record stands for so many `copies`."""
    from scipy import sparse

    unseen, places = _unseen(book, lives)
    plain = _never_left(model, unseen)
    if has_duration(model):
        unseen.refuse(
            ~plain,
            "with a frailty and th.duration, a life must be followed from issue or from within its "
            "first stay, and without gaps in which it may have moved",
        )
    unseen.refuse(
        ~possible(model, "visits")[codes(unseen, "state"), codes(unseen, NEXT)],
        "the model has no way into this record's state from the state at issue, or from the end of "
        "the last record. Give the right issue_state.",
        "state",
    )
    by_kind = np.argsort(~plain, kind="stable")
    places = places[by_kind]
    stays, passages = (unseen.take(np.flatnonzero(kind)) for kind in (plain, ~plain))

    # Within a group, all the entries come first, and then the records with their gaps in order.
    owner = np.append(np.arange(book.size), lives.order[places])
    position = np.append(np.argsort(lives.order), np.where(lives.resumed[places], places - 0.5, -1))
    order = np.lexsort((position, groups[owner]))
    group, position = groups[owner[order]], position[order]
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    gaps = np.flatnonzero(position % 1 > 0)
    entered = starts + np.bincount(group, position < 0).astype(np.int64)
    ends = np.concatenate([starts[1:], [len(order)], entered, gaps, gaps + 1])
    of = np.concatenate([group[starts], group[starts], group[gaps], group[gaps]])
    signs = np.repeat([1.0, -1.0, 1.0, -1.0], [len(starts), len(starts), len(gaps), len(gaps)])
    ends, of, signs = (x[ends > starts[of]] for x in (ends, of, signs))
    lengths = ends - starts[of]
    pointers = np.append(0, np.cumsum(lengths))
    rows = order[np.arange(pointers[-1]) + np.repeat(starts[of] - pointers[:-1], lengths)]
    terms = sparse.csr_array((copies[owner[rows]], rows, pointers), (len(ends), len(order)))
    by_group = sparse.csr_array((signs, (of, np.arange(len(of)))), (len(starts), len(of)))
    return Histories(book, stays, passages, terms, by_group)
