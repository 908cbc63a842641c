"""Work that is done ahead keeps its order, its errors and a bound."""

import pytest

from thiele.io.overlap import ahead, prefetched


def test_results_keep_their_order():
    assert list(ahead(str, range(9))) == [(k, str(k)) for k in range(9)]
    assert list(prefetched(iter(range(9)))) == list(range(9))


def test_only_one_item_is_made_ahead():
    made = []
    for item in prefetched(made.append(k) or k for k in range(50)):
        assert len(made) <= item + 2


def test_an_error_comes_after_the_items_before_it():
    items = prefetched(6 // k for k in (2, 1, 0))
    assert (next(items), next(items)) == (3, 6)
    with pytest.raises(ZeroDivisionError):
        next(items)
