"""Tasks in order, in this process or on a Dask cluster."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any, TypeVar

from thiele.errors import InputError, ThieleError

Result = TypeVar("Result")


def check_client(client: Any) -> None:
    if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
        raise InputError(f"this needs a dask.distributed.Client, not {type(client).__name__}")


@contextmanager
def _losses(client: Any) -> Iterator[None]:
    """Turns the loss of the scheduler, or of every worker that tried a task, into one error."""
    from distributed import KilledWorker

    try:
        yield
    except ThieleError:
        raise
    except Exception as error:
        if isinstance(error, KilledWorker):
            raise ThieleError(f"the cluster failed: {error}") from error
        if isinstance(error, CancelledError | OSError) or client.status != "running":
            reason = getattr(error, "reason", None) or str(error).partition("\n")[0] or repr(error)
            raise ThieleError(
                f"the cluster failed, or its scheduler went away: {reason}"
            ) from error
        raise


def _call(task: Callable[[], Result]) -> Result:
    return task()


def in_order(
    tasks: Iterable[Callable[[], Result]], client: Any = None
) -> Generator[Result, None, None]:
    """Each task's result. For a `client`, tasks and results must pickle, as a `partial` does.

    A task has no side effects, so the scheduler can simply run it again if its worker is lost.
    Only a few are outstanding at a time, which bounds the memory that results wait in.
    """
    if client is None:
        yield from map(_call, tasks)
        return
    check_client(client)
    waiting = iter(tasks)
    pending: deque[Any] = deque()
    try:
        with _losses(client):
            window = 2 * max(sum(client.nthreads().values()), 1)
        while True:
            for task in islice(waiting, window - len(pending)):
                with _losses(client):
                    pending.append(client.submit(_call, task, pure=False))
            if not pending:
                return
            with _losses(client):
                found = pending[0].result()
            pending.popleft()
            yield found
    finally:
        if pending and client.status == "running":
            with suppress(ThieleError), _losses(client):
                client.cancel(list(pending))
