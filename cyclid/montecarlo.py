"""Repeat a random experiment on independent streams, on any executor."""

from __future__ import annotations

import queue
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arguments import Seed, generator, whole_number
from .errors import DataError, warn
from .progress import progress_bar

__all__ = ["MonteCarloResult", "montecarlo"]

#: Every trial's value is kept, and more than this many would fill the memory.
_MAX_COUNT = 10_000_000
#: Trials handed to an executor at a time: enough for a cluster, and quick to cancel.
_MAX_PENDING = 4096

#: A trial's value, and its traceback if it failed.
_Outcome = tuple[Any, str | None]


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarloResult(Sequence[Any]):
    """The trials' values in order, as a sequence. `montecarlo` returns it.

    Attributes
    ----------
    values : tuple
        What each trial returned; None where it failed.
    failures : dict of int to str
        The traceback of each failed trial, by its index.
    entropy : int
        The root of the trials' random streams.
    """

    values: tuple[Any, ...]
    failures: dict[int, str]
    entropy: int

    @property
    def successes(self) -> list[Any]:
        """The values of the trials that did not fail, in order."""
        return [value for index, value in enumerate(self.values) if index not in self.failures]

    def rng(self, index: int) -> np.random.Generator:
        """Return the generator that a trial got, to run that trial again by itself.

        Parameters
        ----------
        index : int
            The trial's position.

        Returns
        -------
        numpy.random.Generator
            In the state in which the trial received it.
        """
        return _stream(self.entropy, range(len(self))[index])

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Any) -> Any:
        return self.values[index]

    def __eq__(self, other: object) -> bool:
        return list(self) == list(other) if isinstance(other, Sequence) else NotImplemented

    def __repr__(self) -> str:
        return f"<MonteCarloResult: {len(self)} trials, {len(self.failures)} failed>"


def montecarlo(
    trial: Callable[[np.random.Generator], Any],
    count: int,
    *,
    rng: Seed = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> MonteCarloResult:
    """Run ``trial(rng)`` many times, each time on its own random stream.

    Trial k's stream depends only on `rng` and k. The results are therefore the same on any
    executor, and a longer study begins with the trials of a shorter one. A trial that raises is
    recorded, the others go on, and one `CyclidWarning` reports it.

    Parameters
    ----------
    trial : callable
        Takes a `numpy.random.Generator`, and must draw all its random numbers from it. A process
        pool needs a function defined at the top of a module, or a `functools.partial` of one.
    count : int
        The number of trials.
    rng : int or numpy.random.Generator, optional
        The source of the streams.
    executor : concurrent.futures.Executor, optional
        Such as a ``ProcessPoolExecutor``, or ``client.get_executor()`` of a Dask cluster. It is
        left open. By default the trials run here, one after another.
    progress : bool
        Show a progress bar in a terminal or a notebook, once the study has run for a second.
        A log gets none, and ``TQDM_DISABLE=1`` in the environment turns it off.

    Returns
    -------
    MonteCarloResult
        A sequence of the values, with None for each trial in its `failures`.

    Examples
    --------
    >>> means = montecarlo(lambda rng: rng.normal(size=100).mean(), 400, rng=0)
    >>> len(means), round(float(np.std(means)), 1)
    (400, 0.1)
    """
    if not callable(trial):
        raise DataError(f"trial must be a function of one random generator, not {trial!r}.")
    count = whole_number(count, "count")
    if count > _MAX_COUNT:
        raise DataError(f"count is over the limit of {_MAX_COUNT:,}. Do more work in each trial.")
    if executor is not None and not isinstance(executor, Executor):
        raise DataError(
            f"executor must be a concurrent.futures.Executor, not {executor!r}. Pass for instance "
            "ProcessPoolExecutor(), or client.get_executor() for Dask."
        )
    entropy = int.from_bytes(generator(rng).bytes(16), "little")
    if executor is None:
        outcomes: Any = ((index, _attempt(trial, entropy, index)) for index in range(count))
    else:
        outcomes = _submit_all(executor, trial, entropy, count)
    values: list[Any] = [None] * count
    failures = {}
    try:
        with progress_bar("montecarlo", count, enabled=progress) as bar:
            for index, (value, failure) in outcomes:
                values[index] = value
                if failure is not None:
                    failures[index] = failure
                bar.update()
    finally:
        outcomes.close()
    if failures:
        warn(_summary(failures, count))
    return MonteCarloResult(tuple(values), dict(sorted(failures.items())), entropy)


def _stream(entropy: int, index: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(index,)))


def _attempt(trial: Callable[[np.random.Generator], Any], entropy: int, index: int) -> _Outcome:
    # A failure is returned as text: an exception that cannot be unpickled would break a whole pool.
    try:
        return trial(_stream(entropy, index)), None
    except Exception:
        return None, traceback.format_exc()


def _submit_all(
    executor: Executor, trial: Any, entropy: int, count: int
) -> Iterator[tuple[int, _Outcome]]:
    """Yield each trial's index and outcome as it ends; cancel the rest if interrupted."""
    finished: queue.SimpleQueue[Future[_Outcome]] = queue.SimpleQueue()
    pending: dict[Future[_Outcome], int] = {}

    def collect() -> tuple[int, _Outcome]:
        future = finished.get()
        index = pending.pop(future)
        try:
            return index, future.result()
        except Exception as error:  # the trial or its value could not be pickled, or a worker died
            return index, (None, "".join(traceback.format_exception_only(error)))

    try:
        for index in range(count):
            try:
                future = executor.submit(_attempt, trial, entropy, index)
            except Exception as error:  # a worker died, or the executor was shut down
                future = Future()
                future.set_exception(error)
            pending[future] = index
            future.add_done_callback(finished.put)
            if len(pending) == _MAX_PENDING:
                yield collect()
        while pending:
            yield collect()
    finally:
        for future in pending:
            future.cancel()


def _summary(failures: dict[int, str], count: int) -> str:
    first = min(failures)
    cause = failures[first].strip().splitlines()[-1]
    remedy = "The tracebacks are in result.failures, and trial(result.rng(k)) repeats trial k."
    if "pickl" in cause.lower() or "local object" in cause:
        remedy = "For a process pool, define trial at the top of a module and return plain values."
    return (
        f"{len(failures)} of {count} trials failed, and their values are None. The first was "
        f"trial {first}: {cause.rstrip('.')}. {remedy}"
    )
