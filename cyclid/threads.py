"""One BLAS thread while identifying.

NumPy, SciPy and Slycot each ship a BLAS with its own threads. Identification alternates between
them on small matrices, so each pool spins while the next one waits for a core.
"""

from __future__ import annotations

import threading
from contextlib import ContextDecorator
from functools import cache
from typing import Any


@cache
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController  # deferred to keep `import cyclid` quick

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _OneThread(ContextDecorator):
    """Sets the limit when the first caller enters, and restores it when the last one leaves."""

    def __init__(self) -> None:
        self._lock, self._callers = threading.Lock(), 0
        self._counts: list[int] = []

    def __enter__(self) -> None:
        with self._lock:
            if self._callers == 0:
                self._counts = [library.get_num_threads() for library in _libraries()]
                for library in _libraries():
                    library.set_num_threads(1)
            self._callers += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._callers -= 1
            if self._callers == 0:
                for library, count in zip(_libraries(), self._counts, strict=True):
                    library.set_num_threads(count)


one_thread = _OneThread()
