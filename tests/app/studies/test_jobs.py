"""Benchmarks and sweeps that are killed, resumed, and spread over a cluster."""

import contextlib
import json
import subprocess
import sys
import time
from pathlib import Path

import distributed
import pytest

from maintgym import InputError, agents, exact, sweep
from support import BRACKETED, NAMES, ROOT, UNBOUNDED, command

pytestmark = pytest.mark.slow

BENCHMARK = [
    "benchmark",
    "lot-sizing",
    "inspection-planning:hard",
    "--algorithm",
    "q-learning",
    "--steps",
    "1000000",
    "--setting",
    "rounds=200",
    "--seeds",
    "0-2",
    "--json",
]
OWN_TRAINING = "from maintgym import exact\ndef train(env, seed): return exact.solve(env)"
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextlib.contextmanager
def process(module, *arguments, folder="."):
    Path(folder).mkdir(exist_ok=True)
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    started = subprocess.Popen([sys.executable, "-m", module, *arguments], cwd=folder, **quiet)
    try:
        yield started
    finally:
        started.kill()
        started.wait()


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


def records(folder):
    return {path.name: path.stat().st_mtime_ns for path in Path(folder).glob("*-*.json")}


def without_times(summary):
    return [
        {**row, "longest_seconds": None, "reached": [r | {"seconds": None} for r in row["reached"]]}
        for row in summary["results"]
    ]


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return without_times(
        command(*BENCHMARK, "--workers", 1, "--out", tmp_path_factory.mktemp("runs")).json
    )


@pytest.mark.long
def test_a_killed_benchmark_resumes_without_redoing_a_run(expected):
    with process("maintgym", *BENCHMARK, "--workers", "2"):
        wait_for(lambda: records("runs"))
    finished = records("runs")
    assert len(finished) < 6
    resumed = command(*BENCHMARK, "--workers", 2)
    assert f"{len(finished)} of 6 runs are already" in resumed.err
    assert finished.items() <= records("runs").items()
    assert without_times(resumed.json) == expected
    assert Path("runs/curves.png").exists()

    first = next(Path("runs").glob("lot-sizing-q-learning-0-*.agent"))
    assert exact.evaluate("lot-sizing", agents.load(first)).gap == expected[0]["gaps"]["0"]
    assert expected[0]["median_gap"] == sorted(expected[0]["gaps"].values())[1]
    first.with_suffix(".json").write_text("{")
    assert "5 of 6 runs are already" in command(*BENCHMARK).err
    assert (
        "0 of 2 runs are already"
        in command(*BENCHMARK, "--steps", 100, "--seeds", 0, "--workers", 1).err
    )


@pytest.mark.long
def test_a_cluster_that_loses_a_worker_gives_the_same_results(expected):
    found = Path("scheduler.json").absolute()
    with contextlib.ExitStack() as running:
        running.enter_context(
            process(
                "distributed.cli.dask_scheduler",
                *LOOPBACK,
                "--port",
                "0",
                "--scheduler-file",
                str(found),
            )
        )
        wait_for(lambda: found.exists() and found.read_text().endswith("}"))
        address = json.loads(found.read_text())["address"]
        assert address.startswith("tcp://127.0.0.1:")
        options = [address, *LOOPBACK, "--no-nanny", "--nthreads", "1"]
        workers = {
            name: running.enter_context(
                process("distributed.cli.dask_worker", *options, "--name", name, folder=name)
            )
            for name in ("doomed", "spared")
        }
        client = running.enter_context(distributed.Client(address, set_as_default=False))
        client.wait_for_workers(2, timeout=60)
        doomed = next(
            a
            for a, worker in client.scheduler_info()["workers"].items()
            if worker["name"] == "doomed"
        )

        benchmark = running.enter_context(process("maintgym", *BENCHMARK, "--scheduler", address))
        wait_for(lambda: records("runs") and client.processing()[doomed])
        workers["doomed"].kill()
        assert benchmark.wait(120) == 0
        assert without_times(json.loads(Path("runs/summary.json").read_text())) == expected
        assert not list(Path("spared").iterdir())

        # The worker's folder lacks this file, so its code has to travel with the job.
        Path("mine.py").write_text(OWN_TRAINING)
        own = "benchmark", "fleet", "--algorithm", "mine:train", "--seeds", "0", "--out", "own"
        assert (
            running.enter_context(process("maintgym", *own, "--scheduler", address)).wait(120) == 0
        )
        (row,) = json.loads(Path("own/summary.json").read_text())["results"]
        assert row["median_cost"] == pytest.approx(exact.solve("fleet").cost)

        values = {"pm_cost": [100, 300], "discount": [0.9, 1]}
        assert (
            sweep("lot-sizing", values, scheduler=address)
            == sweep("lot-sizing", values)
            == sweep("lot-sizing", values, workers=2)
        )


def test_a_preset_alone_names_the_models_that_have_it(monkeypatch):
    def plan(models, *rest):
        raise InputError(" ".join(models))

    monkeypatch.setattr("maintgym.studies.benchmark.runs.plan", plan)
    with_hard = [name for name in NAMES if name not in BRACKETED + UNBOUNDED]
    named = command("benchmark", "--preset", "hard").err.removeprefix("Error: ").split()
    assert named == [f"{name}:hard" for name in with_hard]
    assert command("benchmark", "--preset", "2-of-4").err == "Error: k-out-of-n:2-of-4\n"


@pytest.mark.long
def test_a_cluster_says_what_it_lacks(monkeypatch, tmp_path):
    source = (ROOT / "examples/own_model.py").read_text()
    Path("own_pump.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    found, words = tmp_path / "scheduler.json", ["sweep", "own_pump:SparePump", "--vary=failed=3,4"]
    listening = *LOOPBACK, "--port", "0", "--scheduler-file", str(found)
    with process("distributed.cli.dask_scheduler", *listening, folder="scheduler"):
        wait_for(lambda: found.exists() and found.read_text().endswith("}"))
        address = json.loads(found.read_text())["address"]
        words += ["--scheduler", address]
        worker = "distributed.cli.dask_worker", address, *LOOPBACK, "--no-nanny"

        arguments = sys.executable, "-m", "maintgym", *words
        with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as waiting:
            assert "has no workers" in waiting.stderr.readline()
            with process(*worker, folder="bare"):
                assert waiting.wait(60) == 2
            assert "No module named 'own_pump'" in (error := waiting.stderr.read())
            assert "Traceback" not in error

        for folder, text, code in (
            ("stale", source.replace("yield probability, ", "yield probability, 2 * "), 2),
            ("alike", source, 0),
        ):
            Path(folder).mkdir()
            Path(folder, "own_pump.py").write_text(text)
            with process(*worker, folder=folder):
                outcome = command(*words)
            assert (outcome.code, "have other code" in outcome.err) == (code, bool(code))
