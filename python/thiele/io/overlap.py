"""Work on other threads, a bounded way ahead of its use, so that no processor idles."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def ahead(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[tuple[Item, Result]]:
    """Each item with its result, while the next two are worked on."""
    pending: deque[tuple[Item, Future[Result]]] = deque()
    with ThreadPoolExecutor(2) as pool:
        for item in items:
            pending.append((item, pool.submit(work, item)))
            if len(pending) > 2:
                yield pending[0][0], pending.popleft()[1].result()
        while pending:
            yield pending[0][0], pending.popleft()[1].result()


def prefetched(items: Iterator[Item]) -> Iterator[Item]:
    """Each item, while the next is made. An error is raised in the place of its item.

    The first is made on the caller's thread, where Ctrl-C can stop it: it may take a whole pass.
    """
    item, pool = next(items, None), ThreadPoolExecutor(1)
    try:
        while item is not None:
            following = pool.submit(next, items, None)
            yield item
            item = following.result()
    finally:
        # If this is abandoned, the collector may close it on the very thread that it would await.
        pool.shutdown(wait=False)
