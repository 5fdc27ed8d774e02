"""One BLAS thread while identifying.

NumPy, SciPy and Slycot each ship a BLAS with its own threads. Identification alternates between
them on small matrices, so each pool spins while the next one waits for a core.
"""

from __future__ import annotations

import threading
from contextlib import ContextDecorator, ExitStack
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
