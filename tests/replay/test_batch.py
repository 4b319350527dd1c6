from contextlib import chdir
from pathlib import Path

import pytest

from softsensor.config.load import load_config
from softsensor.errors import InputError
from softsensor.fitting.fit import fit
from softsensor.fitting.free import read_free
from softsensor.fitting.predictions import read_stretches
from softsensor.replay.batch import replay_many
from softsensor.replay.run import replay_run
from softsensor.replay.runs import find_runs
from softsensor.replay.workers import Workers, open_workers
from tests.support.cluster import cluster
from tests.support.tank_runs import simulate, write_tank


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    """Its runs are in the working folder, which a cluster's workers do not share."""
    with chdir(tmp_path_factory.mktemp("batch")):
        yield load_config(write_tank(Path()), {"parameters.k": 0.3, "simulation.duration": "1 h"})


@pytest.fixture(scope="module")
def runs(config):
    """The second cannot be read, and the third has a cell that the reader remarks on."""
    folders = [simulate(config.source, Path(f"run{n}"), n, {"simulation.duration": "1 h"}) for n in range(4)]
    (folders[1] / "log.csv").write_text("time,flow,T_in\n2026-01-15T06:00:00Z,10,20\nyesterday,10,20\n" * 9)
    (folders[1] / "lab.csv").write_bytes(b"\x1f\x8b damaged")
    with (folders[2] / "log.csv").open("a") as log:
        log.write("2026-01-15T07:01:00Z,10,20,I/O Timeout\n")
    return find_runs(config, folders)


def summary(replayed):
    return [
        str(outcome) if isinstance(outcome, InputError) else (out.read_bytes(), outcome.notes, outcome.tally.sums)
        for _, out, outcome, _ in replayed
    ]


def fitted(config, runs, workers):
    stretches, _, _ = read_stretches(config, runs, workers)
    return fit(config, stretches, read_free(config, ["k"]), workers).solution.values


@pytest.fixture(scope="module")
def in_one_process(config, runs):
    return summary(replay_many(config, runs, Path("here"), Workers())), fitted(config, runs, Workers())


def test_an_unreadable_run_is_reported_and_the_others_are_written(config, runs):
    shares = []
    replayed = replay_many(config, runs, Path("out"), Workers(), shares.append)
    assert str(Path("run1", "lab.csv")) in str(replayed[1].outcome)
    assert sorted(path.name for path in Path("out").iterdir()) == ["run0.csv", "run2.csv", "run3.csv"]
    replay_run(config, runs[3].logs, Path("alone.csv"))
    assert replayed[3].out.read_bytes() == Path("alone.csv").read_bytes()
    assert shares == [0.25, 0.5, 0.75, 1]


def test_no_output_replaces_the_log_of_another_run(config, runs):
    both = find_runs(config, [Path("run0/log.csv"), Path("run2/log.csv")], separate=True)
    with pytest.raises(InputError, match="is one of the inputs"):
        replay_many(config, both, Path("run2"), Workers())


def test_processes_give_identical_results(config, runs, in_one_process):
    with open_workers(2) as workers:
        replayed = replay_many(config, runs, Path("beside"), workers)
        assert (summary(replayed), fitted(config, runs, workers)) == in_one_process


def test_a_cluster_without_the_files_gives_identical_results_though_a_worker_is_killed(
    config, runs, in_one_process, tmp_path
):
    with cluster(tmp_path, threads=2) as dask, open_workers(1, dask.address) as workers:
        replayed = replay_many(config, runs, Path("there"), workers, lambda share: dask.workers[0].kill())
        assert (summary(replayed), fitted(config, runs, workers)) == in_one_process
