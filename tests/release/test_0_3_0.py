"""What release 0.3.0 promised. These tests, and their figures in tests/stored/, never change."""

import json
import pickle
import re
import runpy
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import maintgym
from maintgym import agents, envs, exact, fit
from support import ROOT, command, python, routes, snapshots

STORED = ROOT / "tests" / "stored" / "release-0.3.0"
DATA = ROOT / "examples" / "data"
DECIMAL = re.compile(r"\d+\.\d+")


def stored(name, release=STORED):
    return json.loads((release / f"{name}.json").read_text())


def each_new(name):
    """The entries that differ from 0.2.0's. Its own tests check the others."""
    earlier = STORED.with_name("release-0.2.0")
    known = stored(name, earlier) if (earlier / f"{name}.json").exists() else {}
    entries = {key: entry for key, entry in stored(name).items() if entry != known.get(key)}
    return pytest.mark.parametrize(("name", "released"), entries.items(), ids=list(entries))


def unpickled(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


@each_new("environments")
def test_a_seeded_path_is_the_same(name, released):
    env_id, options = released["id"], released["options"]
    for kind, env in (
        ("single", gym.make(env_id, **options)),
        ("vector", gym.make_vec(env_id, 2, **options)),
    ):
        played = snapshots.path(env, released[kind]["actions"])
        for key, values in released[kind]["path"].items():
            # Maths libraries differ in their last digit, which a float32 observation can show.
            assert played[key] == pytest.approx(values, 2e-7 if key == "observation" else 1e-10)


@each_new("environments")
def test_a_stored_spec_makes_the_same_environment(name, released):
    env = gym.make(EnvSpec.from_json(released["spec"]))
    assert released["fields"].items() <= env.unwrapped.model.to_dict().items()
    assert str(env.action_space) == released["action_space"]
    assert env.observation_space.high == pytest.approx(released["observation_high"])
    # The optimal rate of a renewal model is numerical, and promised to within 0.05%.
    assert env.unwrapped.reference_rate == pytest.approx(released["reference_rate"], 5e-4)


@each_new("routes")
def test_a_seeded_score_is_the_same(name, released):
    now = routes.figures(name)
    # On another processor a bracket may end elsewhere, within its tolerance of 0.1%.
    tolerance = 2e-3 if name.startswith("bracket") else 1e-7
    for key, value in released.items():
        if name.startswith("bracket") and re.search("quantiles|worst_mean", key):
            assert key not in now  # these were of costs charged by the belief, and so were wrong
        elif "best_known" in key:  # with other libraries' rounding, the planner may end elsewhere
            assert now[key] == pytest.approx(value, rel=2e-3), key
        elif isinstance(value, str):
            assert without_decimals(now[key]) == without_decimals(value)
        else:
            assert now[key] == pytest.approx(value, rel=tolerance, abs=tolerance), key
    assert [key for key in now if re.search("notes|warnings", key) and key not in released] == []


def decimals(text):
    return [float(number) for number in DECIMAL.findall(text)]


def without_decimals(text):
    return DECIMAL.sub("", text)


def test_every_public_name_is_still_public():
    assert set(stored("names")["names"]) <= set(snapshots.public_names())


@each_new("signatures")
def test_a_call_that_worked_still_binds(name, released):
    now = snapshots.parameters(name)
    positional = [p for p in released if p[1].startswith("POSITIONAL")]
    assert now[: len(positional)] == positional
    assert [p for p in released if p not in now] == []
    assert [p for p in now if p not in released and p[2] == "required"] == []


@each_new("flags")
def test_a_command_keeps_its_flags(name, released):
    now = snapshots.flags()[name]
    assert released.items() <= now.items()
    assert [flag for flag in now if flag not in released and now[flag][0] == "required"] == []


@each_new("json-keys")
def test_a_command_keeps_its_json_keys(name, released):
    assert set(released) <= set(snapshots.json_keys(name))


@each_new("scenarios")
def test_a_fitted_scenario_keeps_its_optimum_and_its_notes(name, released):
    best = exact.solve(STORED / name)
    assert abs(best.cost - released["cost"]) <= best.error + released["error"]
    assert set(released["notes"]) <= set(best.notes)


def test_a_pickled_model_is_the_same_model():
    models = unpickled("models")
    assert models.pop("suite") == routes.lot_suite()
    for name in "lifetimes.toml", "wear.toml":
        assert models.pop(name) == maintgym.load_scenario(STORED / name)
    assert len(models) == 8
    for model in models.values():
        assert model == getattr(envs, type(model).__name__).preset()


def test_pickled_scores_keep_their_figures():
    results, model, rule = unpickled("results"), routes.lots(), routes.lot_rule()
    for name, now in {
        "simulation": maintgym.simulate(model, rule, 20, seed=3),
        "evaluation": exact.evaluate(model, rule),
        "play": maintgym.play(model, rule, 20, seed=3),
        "bound": exact.bound(model),
    }.items():
        assert type(results[name]) is type(now)
        assert results[name].cost == pytest.approx(now.cost, 1e-10)
        assert repr(results[name]).startswith(f"{type(now).__name__}(cost=")


def test_pickled_studies_and_fits_still_print():
    results = unpickled("results")
    assert "line" in str(results["advice"])
    assert "pm_cost" in str(results["sweep"])
    assert "q-learning" in str(results["benchmark"])
    for name, now in {
        "lifetimes": fit.lifetimes(DATA / "pumps.csv"),
        "wear": fit.wear(DATA / "wear.csv"),
        "states": fit.states(DATA / "inspections.csv"),
    }.items():
        assert str(results[name]).splitlines()[0] == str(now).splitlines()[0]
    for name in "advice", "sweep", "benchmark", "lifetimes", "wear", "states":
        assert results[name].to_dict()


def test_a_pickled_optimum_still_plays_and_a_regret_prints():
    objects = unpickled("objects")
    for solution, cost in objects["solutions"].values():
        run = maintgym.simulate(solution.policy.model, solution, 50)
        assert run.cost == pytest.approx(cost, 1e-10)
    assert "8.39% above the optimum" in str(objects["regret"])


@pytest.mark.slow
def test_pickled_results_open_before_the_package_is_imported():
    path = STORED / "results.pickle"
    printed = python(f"import pickle; print(*pickle.load(open({str(path)!r}, 'rb')))")
    assert printed.split() == list(unpickled("results"))


def test_an_exported_mdp_keeps_its_arrays():
    assert command("export", "inspection-planning", "now.npz").code == 0
    with np.load("now.npz") as now, np.load(STORED / "inspections.npz") as released:
        for key, array in released.items():
            expected = pytest.approx(array, 1e-12) if array.dtype.kind == "f" else array
            assert np.all(now[key] == expected), key


def test_an_exported_pomdp_keeps_its_words_and_numbers():
    assert command("export", "k-out-of-n", "now.pomdp", "--preset", "1-of-2").code == 0
    now, released = Path("now.pomdp").read_text(), (STORED / "system.pomdp").read_text()
    assert without_decimals(now) == without_decimals(released)
    assert decimals(now) == pytest.approx(decimals(released), 1e-10)


@each_new("agents")
def test_an_agent_takes_the_same_actions(name, released):
    agent, state = agents.load(STORED / name), None
    for step, seen in enumerate(np.array(released["observations"], np.float32)):
        actions, state = agent.predict(seen, state, np.full(len(seen), step == 0))
        assert actions.tolist() == released["actions"][step]


def test_a_benchmark_leaves_its_stored_runs_as_they_are():
    """Another version trains its own runs, as the manual of 0.3.0 said that it would."""
    shutil.copytree(STORED / "runs", "runs")
    assert command("benchmark", "lot-sizing", *snapshots.QUICK.split(), "--seeds", 0).code == 0
    for path in (STORED / "runs").iterdir():
        assert Path("runs", path.name).read_bytes() == path.read_bytes()
    (record,) = (json.loads(path.read_text()) for path in (STORED / "runs").glob("*.json"))
    (agent,) = map(agents.load, (STORED / "runs").glob("*.agent"))
    assert exact.evaluate("lot-sizing", agent).gap == pytest.approx(record["gap"], 1e-10)


def test_a_rule_of_ones_own_is_given_the_cost_of_what_it_scores():
    example = runpy.run_path(STORED / "own_model.py")

    def better_of_two(solver):
        idle = solver.scored(lambda seen: np.zeros(len(seen), int), idle=True)
        return min(idle, example["order_on_failure"](solver), key=lambda rule: rule.cost)

    class Pump(example["SparePump"]):
        pass

    class PumpSolver(example["SparePumpSolver"], model=Pump):
        rules = {"better": better_of_two}

    assert exact.rules(Pump.preset()) == ("better",)
    assert exact.tune(Pump.preset(), "better").cost == pytest.approx(447.5644752150152, 1e-12)
