"""The limit on BLAS threads, and our own thread, leave the process as they found it."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from cyclid.spelling import Spelling, frequency_unit, spelled
from cyclid.threads import one_thread, pipelined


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


def test_a_pipeline_keeps_the_order_and_holds_few_items():
    made, caller_helped = [], threading.Event()

    def items():
        for item in range(40):
            made.append(item)
            yield item

    def square(item):  # the worker is stuck until the caller takes an item itself
        if threading.current_thread() is caller:
            caller_helped.set()
        assert caller_helped.wait(60)
        return item**2

    caller, threads = threading.current_thread(), set(threading.enumerate())
    for item, result in zip(range(40), pipelined(square, items()), strict=True):
        assert result == item**2 and len(made) <= item + 4
    assert set(threading.enumerate()) <= threads


def test_a_pipeline_keeps_the_spelling_of_its_caller():
    spelling = Spelling()
    spelling.frequency_unit = "rad/min"
    with spelled(spelling):
        assert set(pipelined(lambda _: frequency_unit(), range(9))) == {"rad/min"}


def test_a_pipeline_passes_an_error_on():
    with pytest.raises(ZeroDivisionError):
        list(pipelined(lambda item: 1 / item, [0, 1]))


def test_a_pipeline_works_while_the_interpreter_shuts_down():
    program = (
        "import atexit; from cyclid.threads import pipelined;"
        "atexit.register(lambda: print(*pipelined(abs, [-1, -2])))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "1 2\n"
