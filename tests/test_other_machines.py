"""What must hold with other versions, other systems and other devices, and after a crash."""

import concurrent.futures
import sys
from pathlib import Path

import pytest

from maintgym import agents
from maintgym.envs import atomic
from maintgym.studies import jobs
from support import command, python


@pytest.mark.slow
def test_without_numbas_private_parts_a_model_plays_the_same():
    play = (
        "import maintgym\n"
        "print(maintgym.simulate('age-rescheduling', lambda seen: 3, 100).cost)\n"
        "from maintgym.envs.engine import compiling\n"
        "print('_nrt' in compiling.COMPILE_OPTIONS)"
    )
    without = (
        "import pkgutil, numba\n"
        "found = pkgutil.resolve_name\n"
        "pkgutil.resolve_name = lambda name: found(name.replace('numba.core', 'numba.gone'))\n"
    )
    cost, has_option = python(play).split()
    assert has_option == "True"
    assert python(without + play).split() == [cost, "False"]


def test_windows_gets_at_most_61_workers(monkeypatch):
    monkeypatch.setattr(jobs, "_on_processes", lambda function, jobs, count, code: count)
    monkeypatch.setattr(sys, "platform", "win32")
    assert jobs.run_jobs(abs, range(200), 128, None, tuple) == 61


def test_training_never_seeds_a_gpu(monkeypatch):
    import torch

    seeded = []
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeded.append)
    agents.train("lot-sizing", "dqn", 10, progress=False)
    assert seeded == []
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(5)
    assert seeded == [5]


def test_a_killed_writes_draft_goes_at_the_next_write():
    killed = (
        "import os\n"
        "from maintgym.envs.atomic import write_atomically\n"
        "os.fsync = lambda file: os._exit(0)\n"
        "write_atomically('out[1].npz', b'half')"
    )
    python(killed)
    assert len(list(Path().glob(".*.part"))) == 1
    atomic.write_atomically("out[1].npz", b"whole")
    assert [path.name for path in Path().iterdir()] == ["out[1].npz"]


def test_writers_of_one_file_leave_each_others_drafts_alone():
    contents = [bytes([number]) * 100_000 for number in range(40)]
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(atomic.write_atomically, ["out"] * 40, contents))
    assert Path("out").read_bytes() in contents


def test_an_export_says_what_sarsop_cannot_take_and_advises_only_what_can_be_done():
    sets = "--set", "discount=1", "--set", "periods=2"
    assert "SARSOP aborts" in command("export", "k-out-of-n", "a.pomdp", *sets).err
    assert "SARSOP" not in command("export", "k-out-of-n", "a.pomdp").err
    refusal = command("export", "crack-growth", "a.pomdp").err
    assert "cannot be exported" in refusal
    assert "--rule" not in refusal
