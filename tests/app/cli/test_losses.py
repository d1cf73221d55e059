"""Ctrl-C, failed writes and mistaken paths lose nothing, and nothing unfinished seems finished."""

import ctypes
import errno
import os
import signal
import tempfile
import time
from pathlib import Path

import pytest

import maintgym
from maintgym import agents, exact
from maintgym.agents import q_learning
from maintgym.exact.lookup import forget_solvers
from maintgym.exact.pomdp import bracket
from maintgym.studies import sweeps
from support import command

QUICK = "--algorithm q-learning --steps 500"
HIDDEN = "k-out-of-n --set periods=6 --set failure_cost=237"


def run(words):
    return command(*words.split())


def interrupt(*arguments, **keywords):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    "words",
    [
        f"benchmark {HIDDEN} --algorithm rollout --steps 500 --seeds 0 --checkpoints 0",
        f"sweep {HIDDEN} --vary repair_cost=31,32 --workers 1 --csv table.csv",
        f"compare {HIDDEN}",
        f"simulate {HIDDEN}",
        f"solve {HIDDEN}",
    ],
)
def test_ctrl_c_in_a_bracket_ends_the_command(monkeypatch, words):
    monkeypatch.setattr(bracket, "grown", interrupt)
    outcome = run(words)
    forget_solvers()
    assert outcome.code == 130
    assert not [path for path in Path().rglob("*") if path.is_file()]
    if words.startswith("solve"):
        assert "was interrupted" in outcome.out
    else:
        assert not outcome.out


def test_a_ctrl_c_that_lands_in_a_callback_is_not_dropped(monkeypatch, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def solving(*arguments, **keywords):
        ctypes.CFUNCTYPE(None)(interrupt)()
        for _ in range(3000):
            time.sleep(0.01)

    monkeypatch.setattr(exact, "solve", solving)
    assert run("solve fleet").code == 130


@pytest.mark.parametrize("cache", ["solutions", "off"])
def test_an_interrupted_sweep_resumes(monkeypatch, cache):
    monkeypatch.setenv("MAINTGYM_CACHE", cache)
    words, solved = "sweep age-rescheduling --vary pm_cost=90,80,70 --workers 1 --json", []
    solve_point = sweeps._solve_point

    def counted(model):
        solved.append(model.pm_cost)
        return interrupt() if len(solved) == 3 else solve_point(model)

    monkeypatch.setattr(sweeps, "_solve_point", counted)
    assert run(words).code == 130
    (journal,) = Path().rglob("sweep-*.jsonl")
    journal.write_text(journal.read_text() + '\n[2, [{"cost": 1')
    resumed = run(words)
    assert "2 of 3 points are already" in resumed.err
    assert solved == [90, 80, 70, 70]
    assert not journal.exists()
    assert resumed.out == run(words).out


def test_an_interrupted_training_leaves_a_finished_agent_alone(monkeypatch):
    words = f"train lot-sizing {QUICK} --out best.agent"
    run(words)
    finished = Path("best.agent").read_bytes()
    monkeypatch.setattr(q_learning.QLearner, "learn", interrupt)
    assert run(words).code == 130
    assert Path("best.agent").read_bytes() == finished
    assert agents.load("best-interrupted.agent").interrupted
    assert "was interrupted" in run("regret lot-sizing --agent best-interrupted.agent").err
    compared = run("compare lot-sizing --train q-learning")
    assert (compared.code, compared.out) == (130, "")


@pytest.mark.parametrize(
    "words",
    [
        "compare plant.toml --report plant.toml",
        "compare plant.toml --report link.html",
        "compare plant.toml --report sub/../demand.csv",
        "compare lot-sizing --agent q.agent --report q.agent",
        "compare lot-sizing --plot same.png --report same.png",
        "sweep plant.toml --vary pm_cost=1,2 --csv demand.csv",
        f"train plant.toml {QUICK} --out plant.toml",
        f"benchmark plant.toml {QUICK} --table demand.csv",
        "advise age-rescheduling demand.csv --out demand.csv",
        "init plant.toml plant.toml --force",
        "export plant.toml plant.toml",
    ],
)
def test_no_command_overwrites_its_input(words):
    Path("demand.csv").write_text("demand\n3\n4\n")
    scenario = 'version = 1\nmodel = "lot-sizing"\npreset = "paper"\n[fields]\n'
    Path("plant.toml").write_text(scenario + 'demand = { file = "demand.csv" }')
    Path("link.html").symlink_to("plant.toml")
    Path("q.agent").write_text("an agent")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    outcome = run(words)
    assert (outcome.code, outcome.err.endswith("Name another file.\n")) == (2, True)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.fixture
def spare(monkeypatch, tmp_path):
    """The disk of `full/` fills after the check. This is the folder that still has room."""
    replace, room = os.replace, tmp_path / "spare"
    room.mkdir()

    def failing(source, target):
        if "full" in Path(target).parts:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        replace(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    monkeypatch.setattr(tempfile, "tempdir", str(room))
    return room


@pytest.mark.parametrize(
    ("words", "saved"),
    [
        ("sweep lot-sizing --vary pm_cost=500 --csv full/a.csv --plot full/a.png", 2),
        ("compare lot-sizing --episodes 100 --report full/a.html", 1),
        ("solve lot-sizing --plot full/a.png", 1),
        (f"benchmark lot-sizing {QUICK} --seeds 0 --out full --table full/a.csv", 5),
    ],
)
def test_a_failed_write_prints_the_result_and_saves_it_elsewhere(spare, words, saved):
    outcome = run(words)
    assert outcome.code == 2
    assert "3422.879" in outcome.out
    assert [str(path) in outcome.err for path in spare.iterdir()] == [True] * saved


def test_an_agent_that_cannot_be_written_is_saved_elsewhere(spare):
    outcome = run(f"train lot-sizing {QUICK} --out full/a.agent")
    (saved,) = spare.iterdir()
    assert f"No space left on device. It was saved as {saved}" in outcome.err
    assert agents.load(saved).steps >= 500


def test_outputs_are_checked_before_the_work():
    Path("file").touch()
    with pytest.raises(maintgym.InputError, match=r"Cannot write file/a\.csv"):
        maintgym.benchmark("fleet", interrupt, table="file/a.csv")


def test_a_pipe_is_written_to_and_not_replaced():
    os.mkfifo("pipe")
    reader = os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)
    run("sweep lot-sizing --vary pm_cost=500 --csv pipe")
    assert os.read(reader, 7) == b"pm_cost"
    os.close(reader)


def test_too_many_episodes_are_refused_at_once():
    for words in "simulate crack-growth", "compare crack-growth":
        assert "at most 10,000,000,000" in run(f"{words} --episodes {10**13}").err
    with pytest.raises(maintgym.TooLargeError):
        maintgym.simulate("fleet", interrupt, episodes=10**13)
