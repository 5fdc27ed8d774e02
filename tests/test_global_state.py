"""Progress bars and the limit on BLAS threads leave the process as they found it."""

import io
import multiprocessing
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from cyclid.progress import progress_bar
from cyclid.threads import one_thread


class Terminal(io.StringIO):
    def isatty(self):
        return True


NotebookCell = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})


def draw(stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream)
    with progress_bar("working", 2, delay=0) as bar:
        bar.update()
        bar.update(1)


@pytest.mark.parametrize(
    ("kind", "disable", "shown"),
    [
        (Terminal, "", True),
        (Terminal, "0", True),
        (NotebookCell, "", True),
        (Terminal, "1", False),
        (io.StringIO, "", False),
    ],
)
def test_the_bar_shows_only_where_it_is_watched(kind, disable, shown, monkeypatch):
    monkeypatch.setenv("TQDM_DISABLE", disable)
    monkeypatch.setattr(multiprocessing, "RLock", None)  # making one fixes the start method
    stream, threads = kind(), set(threading.enumerate())
    draw(stream, monkeypatch)
    assert ("working" in stream.getvalue()) == shown
    assert set(threading.enumerate()) <= threads


def test_the_bar_passes_over_a_missing_or_closed_stream(monkeypatch, capfd):
    closed = io.StringIO()
    closed.close()
    for stream in (None, closed):
        draw(stream, monkeypatch)
    assert capfd.readouterr() == ("", "")


def counts():
    return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]


@pytest.mark.parametrize("first_out", [0, 1])
def test_overlapping_callers_restore_the_blas_limit(first_out):
    with ThreadPoolExecutor(1) as setter:  # its control of the limit ends with it
        limit = setter.submit(threadpool_limits, 2, "blas").result()
    try:
        before = counts()
        with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
            for caller in (one, other, one):
                caller.submit(one_thread.__enter__).result()
            assert max(one.submit(counts).result()) == 1
            for caller in (one, one, other)[:: 1 - 2 * first_out]:
                caller.submit(one_thread.__exit__).result()
            assert counts() == before
            with one_thread:  # and neither of them has kept control
                assert max(counts()) == 1
    finally:
        with limit:
            pass
