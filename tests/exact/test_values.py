"""Optimal values, and the regret that environments report."""

import copy
import dataclasses
import json
import pickle

import gymnasium as gym
import numpy as np
import pytest

from maintgym import InputError, TooLargeError, exact
from maintgym.envs import ConditionRescheduling, Fleet, LotSizing
from maintgym.envs.core.renewal import RenewalModel
from maintgym.envs.engine.actions import every_action
from maintgym.envs.simulation.probabilities import sample
from support import CASES, every_bounded_case, random_policy, vector_of


@every_bounded_case
def test_regret_in_info_changes_nothing_else(case):
    plain, asked, single = (case.make_vec(1), case.make_vec(1, regret=True), case.make(regret=True))
    best, seen = exact.solve(case.model), plain.reset(seed=0)[0]
    asked.reset(seed=0)
    single.reset(seed=0)
    plain.action_space.seed(0)
    for _ in range(12):
        action = plain.action_space.sample()
        expected, outcome = plain.step(action), asked.step(action)
        regret, counts = outcome[4].pop("regret")[0], outcome[4].pop("_regret")[0]
        np.testing.assert_equal(outcome, expected)
        assert regret == (single.step(action[0])[4] if counts else single.reset()[1])["regret"]
        if counts and isinstance(plain.single_action_space, gym.spaces.Discrete):
            loss = best.action_values(seen[0])[action[0]] - best.value(seen[0])
            assert regret == pytest.approx(loss, abs=1e-8 * best.cost)
        seen = outcome[0]


@every_bounded_case
def test_the_initial_state_is_worth_the_optimum(case):
    best, seen = exact.solve(case.model), case.make_vec(2).reset(seed=0)[0]
    assert (
        best.value(seen).tolist() == [0 if isinstance(case.model, RenewalModel) else best.cost] * 2
    )


def test_a_training_loop_can_add_up_its_gap():
    vec = gym.make_vec("maintgym/LotSizing-v0", 4000, regret=True)
    rule, seen, total = exact.tune(vec, "lot-for-lot"), vec.reset(seed=0)[0], 0
    for _ in range(10):
        seen, *_, infos = vec.step(rule.policy(seen))
        total += infos["regret"]
    assert total.min() >= 0
    assert total.mean() == pytest.approx(
        rule.cost - exact.solve(vec).cost, abs=4 * total.std() / 4000**0.5
    )


def test_values_survive_copying():
    best, env = exact.solve("fleet"), gym.make("maintgym/Fleet-v0", regret=True)
    seen = env.reset(seed=0)[0]
    assert pickle.loads(pickle.dumps(best)).value(seen) == best.cost
    twins = copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env
    (regret,) = {twin.step(np.ones(4, np.int8))[4]["regret"] for twin in twins}
    assert regret > 0


def test_values_that_do_not_exist_are_refused():
    model, best = LotSizing.preset(), exact.solve("lot-sizing")
    for call, message in [
        (lambda: exact.tune(model, "separate").value(model.observe()), "Only the optimum"),
        (lambda: best.value(model.observe(stock=5)), "stock 5 cannot occur in period 0"),
        (lambda: best.value(model.observe() - 1), "model's own space"),
        (lambda: best.action_values(np.zeros(7)), "have 3 columns"),
        (lambda: gym.make("maintgym/LotSizing-v0", regret="yes"), "regret must be True or False"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    with pytest.raises(TooLargeError, match="too large to solve"):
        gym.make("maintgym/Fleet-v0", model=Fleet.preset("large"), regret=True)


def cost_to_come(model, policy, rate, seen, first_action, count=20_000):
    """Its mean and standard error, by episodes that start at an observation."""
    options = {"reference_rate": rate} if isinstance(model, RenewalModel) else {}
    env, rng = vector_of(model, count, **options), np.random.default_rng(0)
    state = vars(model.read(seen))
    named = {f.name: state[f.name] for f in model.features if not f.derived}
    seen, _ = env.reset(seed=0, options={"state": named})
    totals, running, weight = np.zeros(count), np.ones(count, bool), 1.0
    while running.any():
        actions = sample(model.action_space(), policy(seen), rng)
        if first_action is not None:
            actions, first_action = np.repeat([first_action], count, axis=0), None
        seen, rewards, ended, cut, _ = env.step(actions)
        totals -= weight * rewards * running
        running, weight = running & ~(ended | cut), weight * model.gamma
    return totals.mean(), totals.std() / count**0.5


VALUED = {
    f"{case.id[9:-3]}-{case.options.get('actions', 'discrete')}": case.model
    for case in CASES
    if case.options["preset"] in ("paper", "small")
}
VALUED["infinite"] = LotSizing.preset(repeat=True, discount=0.7, max_inventory=12)
# A random policy's work grows with the waits that it can choose.
VALUED["ConditionRescheduling-discrete"] = ConditionRescheduling.preset("paper", max_interval=20)


@pytest.mark.slow
@pytest.mark.parametrize("model", VALUED.values(), ids=VALUED)
def test_a_policys_own_values_are_its_simulated_costs_to_come(model):
    policy, space, env = random_policy(model), model.action_space(), vector_of(model, 50)
    result, (initial, _) = exact.evaluate(model, policy), env.reset(seed=0)
    expected = 0 if isinstance(model, RenewalModel) else result.cost
    assert result.value(initial[0]) == pytest.approx(expected, abs=1e-6 * result.cost)
    env.action_space.seed(0)
    for _ in range(2):
        seen, _, ended, *_ = env.step(env.action_space.sample())
    seen = max(seen[~ended & (seen != initial).any(axis=1)], key=lambda row: row[:2][-1])
    mean, stderr = cost_to_come(model, policy, result.cost, seen, None)
    assert result.value(seen) == pytest.approx(mean, abs=4 * stderr)
    if not isinstance(space, gym.spaces.Box):
        mean, stderr = cost_to_come(model, policy, result.cost, seen, every_action(space)[1])
        assert result.action_values(seen)[1] == pytest.approx(mean, abs=4 * stderr)


def test_an_evaluation_stays_plain_data_and_notices_a_changed_policy():
    lots = [7]
    result = exact.evaluate("lot-sizing", lambda seen: np.full(len(seen), lots[0]))
    assert json.loads(json.dumps(dataclasses.asdict(result)))["cost"] == result.cost
    assert pickle.loads(pickle.dumps(result)) == result
    with pytest.raises(InputError, match="Only an exact result"):
        copy.copy(result).value(LotSizing.preset().observe())
    lots[0] = 3
    with pytest.raises(InputError, match="has changed"):
        result.value(LotSizing.preset().observe())
