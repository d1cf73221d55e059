"""Stored solutions."""

import os
import zipfile
from pathlib import Path

import numpy as np
import pytest

from maintgym import compare, exact, simulate
from maintgym.envs import Fleet, LotSizing, catalog
from maintgym.exact import cache
from maintgym.exact.lookup import forget_solvers, new_solver
from maintgym.exact.period_mdp import algorithms
from support import (
    BRACKETED,
    UNBOUNDED,
    command,
    every_bounded_model,
    every_model,
    python,
    vector_of,
)
from support.valves import SolvedValves


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MAINTGYM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "COSTLY_SECONDS", 0)
    return tmp_path / "cache"


def solved(model):
    return new_solver(model).solution


@pytest.mark.slow
@every_bounded_model
def test_a_stored_solution_is_the_same_and_is_not_worked_out_again(name, monkeypatch):
    model = catalog.find(name).preset()
    first, cached = new_solver(model), cache.cached
    _ = first.solution
    monkeypatch.setattr(
        cache, "cached", lambda m, variant, _, *rest: cached(m, variant, None, *rest)
    )
    second, vec = new_solver(model), vector_of(model, 50)
    assert (second.solution.cost, second.solution.error) == (
        first.solution.cost,
        first.solution.error,
    )
    seen = vec.reset(seed=0)[0]
    for _ in range(3):
        assert np.array_equal(second.solution.policy(seen), first.solution.policy(seen))
        assert np.array_equal(second.state_values(seen), first.state_values(seen))
        seen = vec.step(first.solution.policy(seen))[0]


@pytest.mark.slow
@every_model
def test_a_repeated_comparison_tunes_and_plays_nothing_and_its_rules_play_alike(name, monkeypatch):
    short = {"periods": 8, "failure_cost": 1e6 if name in UNBOUNDED else 500}
    model = catalog.find(name).preset(**short if name in (*BRACKETED, *UNBOUNDED) else {})
    if name == "condition-rescheduling":
        model = model.replace(max_interval=20)  # its rules are tuned over every wait
    forget_solvers()
    first, cached = compare(model, episodes=200), cache.cached
    forget_solvers()
    with monkeypatch.context() as patch:
        patch.setattr(cache, "cached", lambda m, variant, _, *rest: cached(m, variant, None, *rest))
        again = compare(model, episodes=200)
    assert repr(again.to_dict()) == repr(first.to_dict())
    for row in again.rows:
        assert row.policy.details == first[row.name].policy.details
        policies = row.policy, first[row.name].policy
        assert len({simulate(model, policy, 200, seed=1).cost for policy in policies}) == 1
    assert compare(model, episodes=200, seed=1).rows[-1].simulation != first.rows[-1].simulation


@pytest.mark.slow
def test_another_process_finds_it():
    cost = solved(Fleet.preset()).cost
    unable = "from maintgym import exact; exact.period_mdp.algorithms.optimise = None"
    assert float(python(f"{unable}; print(exact.solve('fleet').cost)")) == cost


def test_the_key_holds_the_fields_and_the_code(monkeypatch):
    costs = {solved(LotSizing.preset(pm_cost=cost)).cost for cost in (100, 500, 100.0)}
    assert len(costs) == len(cache.files()) == 2
    monkeypatch.setattr(cache, "code_digest", lambda: "a later version")
    solved(LotSizing.preset())
    assert len(cache.files()) == 3


def test_a_solution_under_another_models_name_is_not_trusted():
    solved(LotSizing.preset(pm_cost=100))
    (cheap,) = cache.files()
    right = solved(LotSizing.preset()).cost
    (usual,) = set(cache.files()) - {cheap}
    usual.write_bytes(cheap.read_bytes())
    assert solved(LotSizing.preset()).cost == right


def test_a_user_with_no_home_directory_gets_an_answer(monkeypatch):
    def unknown(uid):
        raise KeyError(uid)

    for name in "MAINTGYM_CACHE", "HOME", "XDG_CACHE_HOME":
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("pwd.getpwuid", unknown)
    assert solved(LotSizing.preset()).cost == pytest.approx(3422.8794)
    assert command("cache").out == "The cache is off.\n"
    assert not any(Path().iterdir())


def test_a_users_model_is_never_stored():
    solved(SolvedValves())
    assert cache.files() == []


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


@pytest.mark.parametrize(
    "damage", ["cut", "flipped", "empty", "pickle", "other arrays", "plain array"]
)
def test_a_damaged_file_is_replaced_and_runs_no_code(damage):
    cost = solved(Fleet.preset()).cost
    (path,) = cache.files()
    whole = path.read_bytes()
    flipped = whole[:9000] + bytes([whole[9000] ^ 1]) * 300 + whole[9300:]
    path.write_bytes({"cut": whole[:-100], "flipped": flipped}.get(damage, b""))
    with path.open("ab") as file:
        if damage == "plain array":
            np.save(file, np.ones(3))
        elif damage in ("pickle", "other arrays"):
            np.savez(file, **{"error": np.array([Trap()])} if damage == "pickle" else {"x": 1})
    assert solved(Fleet.preset()).cost == cost
    assert not path.parents[1].joinpath("sprung").exists()
    with zipfile.ZipFile(path) as archive:
        assert "values.0.npy" in archive.namelist()


def test_a_caller_can_bypass_both_the_folder_and_the_solvers_in_memory(folder, monkeypatch):
    exact.solve("fleet", cache=False)
    assert not folder.exists()

    solved(Fleet.preset())
    exact.solve("fleet")
    monkeypatch.setattr(algorithms, "optimise", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        exact.solve("fleet", cache=False)


def test_a_folder_that_cannot_be_written_costs_only_time(folder):
    folder.write_text("a file stands in the way")
    assert solved(Fleet.preset()).cost == exact.solve("fleet", cache=False).cost


def test_it_can_be_turned_off(monkeypatch):
    monkeypatch.setenv("MAINTGYM_CACHE", "off")
    assert solved(Fleet.preset()).cost == exact.solve("fleet", cache=False).cost
    assert command("cache").out == "The cache is off.\n"
    assert not any(Path().iterdir())


def test_the_longest_unused_make_room(monkeypatch):
    solved(Fleet.preset())
    (old,) = cache.files()
    os.utime(old, (0, 0))
    monkeypatch.setattr(cache, "MAX_BYTES", 1.5 * old.stat().st_size)
    solved(Fleet.preset(pm_cost=41))
    assert len(cache.files()) == 1
    assert not old.exists()


def test_clearing_leaves_other_files(folder):
    solved(Fleet.preset())
    (folder / "mine.npz").write_text("keep")
    assert command("cache", "--json").json["files"] == 1
    assert command("cache", "--clear").err == "Deleted 1 stored solution.\n"
    assert [path.name for path in folder.iterdir()] == ["mine.npz"]
