"""One BLAS thread while identifying, and a thread of our own for a series of large products.

NumPy, SciPy and Slycot each ship a BLAS with its own threads. Identification alternates between
them on small matrices, so each pool spins while the next one waits for a core.
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ContextDecorator, ExitStack, suppress
from contextvars import copy_context
from functools import cache
from typing import Any


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController  # deferred to keep `import cyclid` quick

    return ThreadpoolController().select(user_api="blas")


class _OneThread(ContextDecorator):
    """Sets the limit for a caller that finds it unset, and restores it when that caller leaves.

    The limit is process-wide, and threadpoolctl ignores every thread but the one that set it. So
    a caller that overlaps with that one changes nothing, whichever of them ends first.
    """

    def __init__(self) -> None:
        self._held, self._own = threading.Lock(), threading.local()

    def __enter__(self) -> None:
        libraries = _libraries()
        with ExitStack() as undo:
            needed = any(each.num_threads != 1 for each in libraries.lib_controllers)
            if needed and self._held.acquire(blocking=False):
                undo.callback(self._held.release)
                undo.enter_context(libraries.limit(limits=1))
            vars(self._own).setdefault("calls", []).append(undo.pop_all())

    def __exit__(self, *exception: object) -> None:
        self._own.calls.pop().close()


one_thread = _OneThread()


def pipelined(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """Yield `function` of each item, worked out in a second thread while the next ones are made.

    Unlike `Executor.map`, it holds only a few items: when the worker is behind, the caller helps.
    The worker runs in the caller's context, so a message is spelled alike in either thread.
    """
    results: deque[Future[Any]] = deque()
    with ThreadPoolExecutor(1) as worker:
        for item in items:
            result = None
            if sum(not each.done() for each in results) < 2:
                with suppress(RuntimeError):  # no thread starts while the interpreter shuts down
                    result = worker.submit(copy_context().run, function, item)
            if result is None:
                (result := Future()).set_result(function(item))
            results.append(result)
            while results and (results[0].done() or len(results) > 3):
                yield results.popleft().result()
        while results:
            yield results.popleft().result()
