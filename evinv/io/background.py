"""Work ahead of a consumer in threads, by a bounded amount."""

from __future__ import annotations

import contextlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


@contextlib.contextmanager
def ahead(
    function: Callable[[Item], Result], items: Iterable[Item], depth: int, threads: int = 1
) -> Iterator[Iterator[tuple[Item, Future[Result]]]]:
    """Each item in order with its call, which was started up to ``depth`` items early.

    No call outlives the context.

    >>> with ahead(abs, [-1, -2, -3], depth=2) as calls:
    ...     [call.result() for _, call in calls]
    [1, 2, 3]
    """
    pool = ThreadPoolExecutor(threads)

    def calls() -> Iterator[tuple[Item, Future[Result]]]:
        pending: deque[tuple[Item, Future[Result]]] = deque()
        for item in items:
            pending.append((item, pool.submit(function, item)))
            if len(pending) > depth:
                yield pending.popleft()
        while pending:
            yield pending.popleft()

    try:
        yield calls()
    finally:
        pool.shutdown(cancel_futures=True)
