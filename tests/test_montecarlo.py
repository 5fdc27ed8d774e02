import multiprocessing
import operator
import pickle
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import cyclid as cy

# A process pool must be able to import the trial, which rules out functions of this file.
DRAW = operator.methodcaller("normal")
BAD_DRAW = operator.methodcaller("normal", scale=-1)


def sometimes_fails(rng):
    value = rng.random()
    if value < 0.3:
        raise cy.InfeasibleError("no gain for this record")
    return value


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        yield executor


def test_streams_are_seeded_independent_and_extend():
    result = cy.montecarlo(DRAW, 2000, rng=1)
    assert len(set(result)) == 2000 and np.std(result) == pytest.approx(1, abs=0.05)
    assert abs(np.corrcoef(result[1:], result[:-1])[0, 1]) < 0.07
    assert cy.montecarlo(DRAW, 5, rng=1) == result[:5]
    assert not set(cy.montecarlo(DRAW, 50, rng=2)) & set(result)
    assert pickle.loads(pickle.dumps(result)) == result


def test_a_generator_gives_new_streams_each_time():
    rng = np.random.default_rng(0)
    assert cy.montecarlo(DRAW, 3, rng=rng) != cy.montecarlo(DRAW, 3, rng=rng)


def test_threads_and_processes_give_the_serial_results(pool):
    assert cy.montecarlo(DRAW, 20, rng=0, executor=pool) == cy.montecarlo(DRAW, 20, rng=0)
    with ThreadPoolExecutor(3) as threads:  # more trials than are submitted at once
        assert cy.montecarlo(DRAW, 5000, rng=0, executor=threads) == cy.montecarlo(
            DRAW, 5000, rng=0
        )


def test_a_dask_cluster_gives_the_serial_results():
    distributed = pytest.importorskip("distributed")

    def trial(rng):
        plant = cy.plants.third_order()
        if rng.random() < 0.3:
            raise ValueError("unlucky")
        return tuple(cy.compare(cy.simdata(plant, 50, output_noise=0.1, rng=rng), plant).fit[0])

    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        distributed.Client(cluster) as client,
        pytest.warns(cy.CyclidWarning, match="unlucky"),
    ):
        remote = cy.montecarlo(trial, 12, rng=0, executor=client.get_executor())
        serial = cy.montecarlo(trial, 12, rng=0)
    assert remote == serial and remote.failures.keys() == serial.failures.keys()
    assert remote.successes


def test_a_failed_trial_is_reported_and_can_be_repeated():
    with pytest.warns(cy.CyclidWarning, match=r"\d+ of 30 trials failed.*no gain") as caught:
        result = cy.montecarlo(sometimes_fails, 30, rng=0)
    draws = cy.montecarlo(lambda rng: rng.random(), 30, rng=0)
    assert len(caught) == 1
    assert list(result) == [value if value >= 0.3 else None for value in draws]
    assert result.successes == [value for value in draws if value >= 0.3]
    for index, text in result.failures.items():
        assert "sometimes_fails" in text
        with pytest.raises(cy.InfeasibleError):
            sometimes_fails(result.rng(index))


@pytest.mark.parametrize(
    ("trial", "message"), [(lambda rng: 0, "top of a module"), (BAD_DRAW, "scale < 0")]
)
def test_failures_on_a_pool_name_their_cause_and_leave_it_usable(pool, trial, message):
    with pytest.warns(cy.CyclidWarning, match=message):
        assert len(cy.montecarlo(trial, 3, executor=pool).failures) == 3
    assert not cy.montecarlo(DRAW, 2, executor=pool).failures


def test_an_executor_that_stops_midway_loses_no_finished_trial():
    class Stopping(ThreadPoolExecutor):
        left = 4

        def submit(self, *arguments):
            self.left -= 1
            if self.left < 0:
                self.shutdown()
            return super().submit(*arguments)

    with pytest.warns(cy.CyclidWarning, match="6 of 10"):
        result = cy.montecarlo(DRAW, 10, rng=0, executor=Stopping(1))
    assert result.successes == list(cy.montecarlo(DRAW, 4, rng=0))


def test_an_interrupt_cancels_the_waiting_trials():
    started, release = [], threading.Event()

    def trial(rng):
        started.append(rng)
        if len(started) == 1:
            raise KeyboardInterrupt
        release.wait(10)

    with ThreadPoolExecutor(1) as threads:
        with pytest.raises(KeyboardInterrupt):
            cy.montecarlo(trial, 50, executor=threads)
        release.set()
    assert len(started) <= 2


@pytest.mark.parametrize("progress", [True, False])
def test_a_long_study_shows_progress_on_a_terminal(capsys, monkeypatch, progress):
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    cy.montecarlo(lambda rng: time.sleep(0.4), 3, progress=progress)
    output = capsys.readouterr()
    assert ("montecarlo" in output.err) == progress and not output.out


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        ((3, DRAW), {}, "trial must be"),
        ((DRAW, 0), {}, "count must be"),
        ((DRAW, 10**12), {}, "limit"),
        ((DRAW, 2), {"executor": 4}, "get_executor"),
        ((DRAW, 2), {"executor": ThreadPoolExecutor}, "executor must be"),
    ],
)
def test_refusals(arguments, keywords, message):
    with pytest.raises(cy.DataError, match=message):
        cy.montecarlo(*arguments, **keywords)
