"""What release 0.1.0 promised. These tests, and their figures in tests/stored/, never change."""

import json
import pkgutil
import runpy
import shutil

import gymnasium as gym
import pytest
from gymnasium.envs.registration import EnvSpec

import maintgym
from maintgym import agents, exact, fit
from support import ROOT, command, snapshots

STORED = ROOT / "tests" / "stored" / "release-0.1.0"


def stored(name):
    return json.loads((STORED / f"{name}.json").read_text())


def each(name):
    entries = stored(name)
    return pytest.mark.parametrize(("name", "released"), entries.items(), ids=list(entries))


def assert_same_path(env, released):
    played = snapshots.path(env, released["actions"])
    for key, values in released["path"].items():
        # Maths libraries differ in their last digit, which a float32 observation can show.
        assert played[key] == pytest.approx(values, 2e-7 if key == "observation" else 1e-10), key


@each("environments")
def test_a_seeded_path_is_the_same(name, released):
    assert_same_path(gym.make(released["id"], **released["options"]), released["single"])
    assert_same_path(gym.make_vec(released["id"], 2, **released["options"]), released["vector"])


@each("environments")
def test_a_stored_spec_makes_the_same_environment(name, released):
    assert "maintgym.registration:make_env" in released["spec"]
    env = gym.make(EnvSpec.from_json(released["spec"]))
    assert released["fields"].items() <= env.unwrapped.model.to_dict().items()
    assert str(env.action_space) == released["action_space"]
    assert env.observation_space.high == pytest.approx(released["observation_high"])
    assert not env.observation_space.low.any()
    # The optimal rate of a renewal model is numerical, and promised to within 0.05%.
    assert env.unwrapped.reference_rate == pytest.approx(released["reference_rate"], 5e-4)
    vec = gym.make_vec(EnvSpec.from_json(released["spec"]), 2)
    assert vec.unwrapped.model == env.unwrapped.model


def test_every_public_name_is_still_public():
    assert set(stored("names")["names"]) <= set(snapshots.public_names())
    for name in "InputError", "TooLargeError":
        assert issubclass(pkgutil.resolve_name(f"maintgym:{name}"), ValueError)


@each("signatures")
def test_a_call_that_worked_still_binds(name, released):
    now = snapshots.parameters(name)
    positional = [p for p in released if p[1].startswith("POSITIONAL")]
    assert now[: len(positional)] == positional
    assert [p for p in released if p not in now] == []
    assert [p for p in now if p not in released and p[2] == "required"] == []


def test_results_keep_their_members():
    lots, data = "lot-sizing", ROOT / "examples" / "data"
    rule, comparison = exact.tune(lots, "separate"), maintgym.compare(lots, episodes=10)
    for result, members in [
        (rule, "cost error policy parameters notes details simulated"),
        (rule.policy, "predict"),
        (exact.evaluate(lots, rule), "cost error gap optimum optimum_error"),
        (exact.regret(lots, rule), "cost optimum gap observations actions visits losses"),
        (exact.regret(lots, rule).worst(1)[0], "state does should visits loss share"),
        (exact.bound(lots), "cost error method"),
        (comparison, "rows"),
        (comparison["separate"], "cost error gap exact simulation parameters"),
        (
            maintgym.simulate(lots, rule, 10),
            "cost stderr interval by_kind quantiles worst_mean episodes steps episode_costs",
        ),
        (maintgym.sweep(lots, {"pm_cost": [1]}), "rows"),
        (
            agents.train(lots, "q-learning", 10, progress=False),
            "model algorithm settings seed steps curve interrupted versions",
        ),
        (agents.GapCallback(), "history"),
        (maintgym.envs.LotSizing.preset(), "periods max_lot demand"),
        (fit.lifetimes(data / "pumps.csv"), "distribution chosen ranking notes"),
        (fit.wear(data / "wear.csv"), "shape_rate scale intervals notes"),
        (fit.states(data / "inspections.csv"), "matrix labels notes"),
    ]:
        assert [name for name in members.split() if not hasattr(result, name)] == [], result


@each("flags")
def test_a_command_keeps_its_flags(name, released):
    now = snapshots.flags()[name]
    assert released.items() <= now.items()
    assert [flag for flag in now if flag not in released and now[flag][0] == "required"] == []


@each("json-keys")
def test_a_command_keeps_its_json_keys(name, released):
    assert set(released) <= set(snapshots.json_keys(name))


def test_a_benchmark_takes_its_stored_runs_as_done():
    shutil.copytree(STORED / "runs", "runs")
    (record,) = (json.loads(path.read_text()) for path in (STORED / "runs").glob("*.json"))
    outcome = command("benchmark", "lot-sizing", *snapshots.QUICK.split(), "--seeds", 0, "--json")
    assert "1 of 1 runs are already" in outcome.err
    assert outcome.json["results"][0]["median_gap"] == record["gap"]


def test_an_own_model_written_from_its_docs_still_gets_everything(capsys):
    example = runpy.run_path(STORED / "own_model.py", run_name="__main__")
    assert "order-on-failure" in capsys.readouterr().out
    env = gym.make(example["ENV_ID"], render_mode="ansi")
    env.reset(seed=0)
    env.step(1)
    assert "last action: order a spare" in env.render()
    assert exact.solve(env).cost == pytest.approx(221.18682947244724, 1e-12)
    rule = exact.tune(env, "order-on-failure")
    assert rule.cost == pytest.approx(447.5644752150152, 1e-12)
    assert (
        str(exact.regret(env, rule).worst(1)[0])
        == "period 8, wear 3, spare 0: waits, should order a spare; 7% of the gap"
    )
    assert maintgym.simulate(env, rule, 1000).cost == pytest.approx(448.75, 1e-12)
    agent = agents.load(agents.train(env, "q-learning", 2000, progress=False).save("pump.agent"))
    page = maintgym.compare(env, {"q": agent}, episodes=100).report("pump.html").read_text()
    assert "Period 1. Wear 0, spare 0: wait." in page
