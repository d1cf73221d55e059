"""The fixed data sets, their target policies, and their place in `benchmark`."""

import shutil

import numpy as np
import pytest

import maintgym
from maintgym import InputError, dataset, exact, targets
from maintgym.offline import track
from support import ROOT, command


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.long] if "large" in name else [])
        for name in track.DESIGNS
    ],
)
def test_a_fixed_data_set_has_its_checksum_and_its_size(name):
    assert dataset(name).episodes == (10_000 if "large" in name else 100)


def test_a_data_set_with_other_rows_is_refused(monkeypatch):
    monkeypatch.setitem(track.LOGGING, "rule", 0.21)
    with pytest.raises(InputError, match="other rows than it should"):
        dataset("lot-sizing@rule-small")


def test_a_mistyped_name_is_refused_with_the_nearest():
    with pytest.raises(InputError, match="fleet@rule-small"):
        dataset("fleet@rule-smal")
    with pytest.raises(InputError, match="lot-sizing"):
        targets("lot_sizing")


@pytest.mark.parametrize("name", ["lot-sizing", "fleet"])
def test_the_targets_have_the_values_of_the_solver_and_of_a_simulation(name):
    found = {target.name: target for target in targets(name)}
    assert len(found) == 10
    assert -found["optimum-0"].value == pytest.approx(exact.solve(name).cost)
    best_rule = min(exact.tune(name, rule).cost for rule in exact.rules(name))
    assert -found["rule-0"].value == pytest.approx(best_rule)

    run = maintgym.simulate(name, found["rule-0.4"].policy, 2_000)
    assert abs(run.cost + found["rule-0.4"].value) < 4 * run.stderr

    data = dataset(f"{name}@rule-small")
    own = found["rule-0.2"].probabilities(data.observations, data.actions)
    assert own == pytest.approx(data.probabilities)


@pytest.mark.long
def test_with_hidden_wear_the_targets_agree_with_the_bracket_and_a_simulation():
    found = {target.name: target for target in targets("k-out-of-n")}
    assert -found["optimum-0"].value == pytest.approx(exact.solve("k-out-of-n").cost, rel=0.002)
    target = found["rule-0.1"]
    run = maintgym.simulate("k-out-of-n", target.policy, 20_000, seed=1)
    assert abs(run.cost + target.value) < 4 * np.hypot(run.stderr, target.error)


def commonest_action(data, seed):
    """A learner that checks what it is given."""
    assert isinstance(data, maintgym.Dataset)
    data.rewards[:] = 0  # no other run may see this
    action = np.bincount(data.actions).argmax()
    return lambda seen: np.full(len(np.atleast_2d(seen)), action)


def test_a_learner_gets_the_data_and_is_shown_beside_the_logging_policy():
    own = dataset("lot-sizing@random-small")
    tasks = {"fixed": "lot-sizing@optimum-small", "own": own}
    result = maintgym.benchmark(tasks, commonest_action, seeds=1, workers=1)
    fixed, _ = result.results

    policy = commonest_action(dataset("lot-sizing@optimum-small"), 0)
    assert fixed["median_gap"] == pytest.approx(exact.evaluate("lot-sizing", policy).gap)
    found = {target.name: target.value for target in targets("lot-sizing")}
    assert fixed["logging_gap"] == pytest.approx(found["optimum-0.2"] / found["optimum-0"] - 1)
    assert "logging policy" in str(result)
    assert own.rewards.any()


def test_our_own_learners_are_refused_since_they_need_an_environment():
    outcome = command("benchmark", "lot-sizing@rule-small", "--algorithm", "ppo")
    assert outcome.code != 0
    assert "Our learners need the environment" in outcome.err


@pytest.mark.peers
@pytest.mark.parametrize(
    ("learner", "name"), [("clone", "lot-sizing@rule-large"), ("cql", "fleet@random-large")]
)
def test_the_examples_learners_beat_the_policy_that_logged_their_data(learner, name, tmp_path):
    """Cloning can only drop the exploring. Q-learning can learn from random actions too."""
    shutil.copy(ROOT / "examples" / "offline_learners.py", tmp_path)
    options = f"--algorithm offline_learners:{learner} --seeds 0 --workers 1 --json"
    outcome = command("benchmark", name, *options.split())
    (row,) = outcome.json["results"]
    assert row["median_gap"] < row["logging_gap"]
