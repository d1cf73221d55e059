"""Stored work counts as done only while all that it depends on stays the same."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import maintgym
from maintgym.studies import provenance
from maintgym.studies.benchmark import runs
from support import ROOT, Outcome, command, python

STORED = ROOT / "tests/stored/release-0.2.0/runs"
FILES = {
    "mine.py": """
import collections, dataclasses, functools, threading, typing
import numpy as np, pydantic
from scipy import stats
import limits
from prices import PRICE, scaled
LOCK, LAW, TABLE = threading.Lock(), stats.gamma(2), np.arange(3)
def unused(): return 1
@functools.cache
def helper(k=5): return k + 7
class Config(pydantic.BaseModel):
    action: int = 21
class Pair(typing.NamedTuple):
    def total(self): return 22
@dataclasses.dataclass
class Options: pass
OPTIONS, PAIR, COUNTS = Options(), Pair(), collections.defaultdict(lambda: 23)
OPTIONS.extra, scaled.extra = 24, 25
NAMED = functools.update_wrapper(functools.partial(scaled, 26), scaled)
class Machine:
    def more(self): return Config, OPTIONS, PAIR, COUNTS, NAMED
    sizes = {"a", "b"}
    @property
    def cost(self):
        import later  # a comment
        return [scaled(PRICE) + limits.MOST + helper() + later.X + t for t in TABLE], LOCK, LAW
""",
    "prices.py": "PRICE = 100\ndef scaled(x): return x * 11",
    "limits.py": "MOST = 13",
    "later.py": "X = 17",
}


def digest(monkeypatch, folder, old="", new=""):
    Path(folder).mkdir()
    for name, source in FILES.items():
        Path(folder, name).write_text(source.replace(old, new))
    with monkeypatch.context() as patch:
        patch.syspath_prepend(Path(folder).absolute())
        try:
            return provenance.code_of(__import__("mine").Machine).digest
        finally:
            for name in FILES:
                sys.modules.pop(name.removesuffix(".py"), None)


@pytest.mark.parametrize(
    "old",
    ["100", "11", "13", "17", "k=5", "+ 7", "arange(3", "gamma(2", '"b', *map(str, range(21, 27))],
)
def test_an_edit_to_anything_that_is_used_counts(monkeypatch, old):
    assert digest(monkeypatch, "one") != digest(monkeypatch, "two", old, f"{old}0")


@pytest.mark.parametrize("old", ["return 1", "a comment"])
def test_an_edit_to_anything_else_does_not(monkeypatch, old):
    assert digest(monkeypatch, "one") == digest(monkeypatch, "two", old, f"{old}0")


def test_the_digest_is_the_same_in_another_process(monkeypatch):
    code = "import mine; from maintgym.studies.provenance import *; print(code_of(mine.Machine)[0])"
    assert digest(monkeypatch, "one") == python(code, cwd="one").strip()


def test_equal_tensors_have_one_digest():
    torch = pytest.importorskip("torch")
    tensors = [torch.tensor([1.0, last]) for last in (0, 0, 2)]
    one, same, other = map(provenance.code_of, tensors)
    assert one == same != other


@pytest.mark.slow
def test_workers_never_run_an_edit_that_this_process_has_not_loaded(monkeypatch, tmp_path, capsys):
    source = "def train(env, seed): return lambda observation: 0"
    Path("unloaded.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    train, costs = __import__("unloaded").train, []
    for text in source, source.replace(": 0", ": 2 + 1"):
        Path("unloaded.py").write_text(text)
        costs.append(
            maintgym.benchmark("inspection-planning", train, 2, workers=2).results[0]["costs"]
        )
        assert ("one by one" in capsys.readouterr().err) == (text != source)
    assert costs[0] == costs[1]


@pytest.mark.slow
def test_an_edited_model_is_trained_and_solved_again(monkeypatch, tmp_path):
    words = "benchmark pump:SparePump --algorithm q-learning --steps 500 --seeds 0 --json"
    monkeypatch.syspath_prepend(tmp_path)

    def in_this_process():
        try:
            return command(*words.split())
        finally:
            sys.modules.pop("pump", None)

    def in_a_new_process():
        arguments = sys.executable, "-B", "-m", "maintgym", *words.split()
        done = subprocess.run(arguments, capture_output=True, text=True)
        return Outcome(done.returncode, done.stdout, done.stderr)

    def benchmark(source, run):
        Path("pump.py").write_text(source)
        outcome = run()
        return outcome.err[:6], outcome.json["results"][0]["optimum"]

    source = (ROOT / "examples/own_model.py").read_text()
    before = pytest.approx(221.186829)
    assert benchmark(source, in_this_process) == ("0 of 1", before)
    assert benchmark(f"# A comment.\n{source}", in_a_new_process) == ("1 of 1", before)
    doubled = re.sub(r"\b[pm]\.\w+_cost", r"2 * \g<0>", source)  # in the step and the solver
    assert benchmark(doubled, in_this_process) == ("0 of 1", pytest.approx(2 * 221.186829))


def test_another_version_or_other_checkpoints_make_new_runs(monkeypatch, capsys):
    def done(**options):
        maintgym.benchmark("fleet", "q-learning", 1, steps=200, out="runs", **options)
        return capsys.readouterr().err[:6]

    assert [done(), done(), done(checkpoints=2)] == ["0 of 1", "1 of 1", "0 of 1"]
    versions = runs.package_versions()
    monkeypatch.setattr(runs, "package_versions", lambda: versions | {"torch": "99"})
    assert done() == "1 of 1"  # Q-learning does not use it
    monkeypatch.setattr(runs, "package_versions", lambda: versions | {"maintgym": "99"})
    assert done() == "0 of 1"


def test_an_earlier_releases_runs_are_named_as_its_own_and_never_mixed_with_new_ones():
    from support.snapshots import QUICK

    shutil.copytree(STORED, "runs")
    words = "benchmark", "lot-sizing", *QUICK.split(), "--workers", 1, "--seeds"
    assert "the results of maintgym 0.2.0" in command(*words, 0).out
    more = command(*words, "0-1")
    assert "0 of 2 runs are already" in more.err
    assert "the results of maintgym" not in more.out
    assert all(Path("runs", f.name).read_bytes() == f.read_bytes() for f in STORED.iterdir())
