import itertools

import numpy as np
import pytest
import torch

import maintgym
from maintgym import InputError, agents, exact
from maintgym.agents import q_learning, training
from maintgym.agents.deep.training_env import TrainingEnv
from maintgym.agents.rollout.fitting import ValueFit
from maintgym.envs import (
    AgeRescheduling,
    InspectionPlanning,
    KOutOfN,
    LotSizing,
    ThreeStateAge,
    catalog,
)
from maintgym.envs.lookup import model_of
from maintgym.exact import solver
from maintgym.exact.scoring.scores import score
from support import every_model, random_policy

SMOOTH = AgeRescheduling.preset(actions="continuous")


def train(*arguments, **options):
    return agents.train(*arguments, progress=False, **options)


@pytest.mark.learning
@pytest.mark.parametrize(
    ("model", "algorithm", "steps", "gap"),
    [
        (LotSizing.preset(), "ppo", 300_000, 0.08),
        (ThreeStateAge.preset(), "ppo", 150_000, 0.1),
        ("fleet", "ppo", 150_000, 0.05),
        (InspectionPlanning.preset("hard"), "dqn", 100_000, 0.1),
        (KOutOfN.preset("1-of-2"), "ppo", 300_000, 0.05),
        (KOutOfN.preset("1-of-2", actions="discrete"), "dqn", 100_000, 0.05),
        (LotSizing.preset(), "q-learning", 20_000_000, 0.02),
        (ThreeStateAge.preset(), "q-learning", 10_000_000, 0.02),
        (
            LotSizing.preset(repeat=True, discount=0.9, max_inventory=20),
            "q-learning",
            10_000_000,
            0.05,
        ),
    ],
)
def test_a_learner_reaches_its_gap(model, algorithm, steps, gap):
    assert exact.evaluate(model, train(model, algorithm, steps)).gap < gap


@pytest.mark.learning
def test_sac_learns_to_beat_running_to_failure():
    agent = train(SMOOTH, "sac", 60_000)
    assert exact.evaluate(SMOOTH, agent).cost < 0.95 * exact.tune(SMOOTH, "run-to-failure").cost


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "algorithm", "steps"),
    [
        ("inspection-planning", "ppo", 20_000),
        ("inspection-planning", "dqn", 10_000),
        (SMOOTH.replace(cm_cost=5000), "sac", 6_000),
        ("inspection-planning", "q-learning", 100_000),
        ("inspection-planning", "rollout", 100_000),
    ],
)
def test_a_short_run_loses_under_half_of_what_random_actions_do(model, algorithm, steps):
    model = model_of(model)
    agent = train(model, algorithm, steps)
    assert exact.evaluate(model, agent).gap < exact.evaluate(model, random_policy(model)).gap / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "algorithm", "steps"),
    [
        ("fleet", "ppo", 120),
        (SMOOTH, "ppo", 120),
        ("lot-sizing", "ppo", 48),
        ("lot-sizing", "dqn", 30),
        (SMOOTH, "sac", 30),
        ("fleet", "q-learning", 120),
        ("fleet", "rollout", 360),
        ("fleet", "recurrent-ppo", 96),
    ],
)
def test_the_seed_decides_the_agent_and_scoring_has_no_say(model, algorithm, steps):
    """Each run is long enough to learn after the first two of its three scores."""
    state = torch.get_rng_state()
    first, again = (
        train(model, algorithm, steps, seed=5),
        train(model, algorithm, steps, seed=5, curve=3),
    )
    np.testing.assert_equal(first.weights, again.weights)
    assert torch.equal(state, torch.get_rng_state())
    assert len(again.curve) == 3
    assert again.curve[-1] == (again.steps, score(model, first, training.EPISODES).gap)
    other = train(model, algorithm, steps, seed=6).weights
    assert any(not np.array_equal(other[name], weight) for name, weight in first.weights.items())


@pytest.mark.slow
@every_model
@pytest.mark.parametrize("algorithm", ["ppo", "q-learning", "rollout"])
def test_learners_never_touch_a_solver(name, algorithm, monkeypatch):
    tabular = {"bins": 3, "periods": 4} if name == "crack-growth" else {}
    model = catalog.find(name).preset(**tabular)
    cost = next(field for field in type(model).model_fields if field.endswith("_cost"))
    model = model.replace(**{cost: np.add(getattr(model, cost), 1)})
    monkeypatch.setattr(solver.Solver, "__init__", None)
    agent = train(model, algorithm, 120, **({"n_envs": 8} if algorithm == "q-learning" else {}))
    initial = model.observe(new=1) if name == "condition-rescheduling" else model.observe()
    assert model.action_space().contains(agent.predict(initial)[0])


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["ppo", "q-learning", "rollout"])
def test_the_unit_of_money_makes_no_difference(algorithm):
    # A power of 2 scales without rounding, so the agents must match to the bit.
    cheap = AgeRescheduling.preset()
    costly = cheap.replace(
        **{k: v * 2**20 for k, v in cheap.to_dict().items() if k.endswith("_cost")}
    )
    np.testing.assert_equal(
        train(cheap, algorithm, 1000).weights, train(costly, algorithm, 1000).weights
    )


def test_the_reference_rate_tracks_the_agents_own():
    model = ThreeStateAge.preset()
    env, rule = TrainingEnv(model, 512, seed=0), exact.rule(model, "age-limit", age_limit=80)
    env.seed(0)
    seen = env.reset()
    for _ in range(300):
        seen = env.step(rule.policy(seen))[0]
    assert env.rates.by_member == pytest.approx([rule.cost], 0.02)


def test_each_member_of_a_suite_has_its_own_reference_rate():
    models = [ThreeStateAge.preset(tick=2, max_interval=128, pm_cost=cost) for cost in (50, 900)]
    suite = maintgym.Suite(models, context=False)
    env, rule = TrainingEnv(suite, 512, seed=0), exact.rule(models[0], "age-limit", age_limit=80)
    env.seed(0)
    seen = env.reset()
    for _ in range(300):
        seen = env.step(rule.policy(models[0].observe(**vars(suite.read(seen)))))[0]
    costs = [exact.evaluate(model, rule).cost for model in models]
    assert env.rates.by_member == pytest.approx(costs, 0.03)
    assert costs[1] > 1.5 * costs[0]


@pytest.mark.learning
def test_one_rollout_agent_serves_machines_that_it_never_met():
    agent = train("condition-rescheduling@train", "rollout", 15_000_000)
    assert exact.evaluate(maintgym.suite("condition-rescheduling", "test")[:10], agent).gap < 0.02


@pytest.mark.learning
def test_replay_helps_a_short_run():
    def median_gap(**settings):
        model = "condition-rescheduling"
        trained = (train(model, "rollout", 100_000, seed, **settings) for seed in range(3))
        return np.median([exact.evaluate(model, agent).gap for agent in trained])

    assert median_gap() < min(0.03, median_gap(replay=0))


@pytest.mark.parametrize(
    ("algorithm", "owner", "method"),
    [
        ("ppo", TrainingEnv, "step_wait"),
        ("q-learning", q_learning.QLearner, "_update"),
        ("rollout", ValueFit, "learn"),
    ],
)
def test_ctrl_c_keeps_the_agent_so_far(algorithm, owner, method, monkeypatch):
    original = getattr(owner, method)
    calls = itertools.count(1)

    def interrupting(self, *arguments):
        if next(calls) == 5:
            raise KeyboardInterrupt
        return original(self, *arguments)

    monkeypatch.setattr(owner, method, interrupting)
    agent = agents.load(train("lot-sizing", algorithm).save("so-far.agent"))
    assert agent.interrupted
    assert 0 < agent.steps < agent.settings["steps"] / 10


@pytest.mark.parametrize(
    ("model", "algorithm", "options", "message"),
    [
        ("lot-sizing", "pop", {}, "Did you mean 'ppo'"),
        ("lot-sizing", "ppo", {"learning_rat": 1}, "Did you mean 'learning_rate'"),
        ("lot-sizing", "ppo", {"learning_rate": -1}, "learning_rate must be"),
        ("lot-sizing", "ppo", {"learning_rate": 1e20, "steps": 2000}, "diverged"),
        ("lot-sizing", "ppo", {"gamma": 5}, "gamma must be"),
        ("lot-sizing", "ppo", {"steps": 0}, "steps must be at least 1"),
        ("lot-sizing", "ppo", {"n_epochs": 1.5}, "n_epochs must be"),
        ("lot-sizing", "ppo", {"batch_size": "big"}, "batch_size must be"),
        ("lot-sizing", "q-learning", {"epochs": 1}, "Unknown q-learning setting"),
        ("age-rescheduling", "sac", {}, 'Set actions="continuous"'),
        (SMOOTH, "rollout", {}, 'Set actions="discrete"'),
        (SMOOTH, "q-learning", {}, "needs discrete actions"),
        (catalog.find("fleet").preset("large"), "q-learning", {}, "Use ppo"),
    ],
)
def test_what_cannot_be_trained_is_explained(model, algorithm, options, message):
    with pytest.raises(InputError, match=message):
        train(model, algorithm, **options)


def test_settings_override_the_defaults():
    agent = train("lot-sizing", "ppo", 32, net_arch=[7], n_envs=4, clip_range=0.1)
    assert agent.weights["action_net.weight"].shape == (42, 7)
    assert agent.settings["clip_range"] == 0.1
    usual_clipping = train("lot-sizing", "ppo", 32, net_arch=[7], n_envs=4)
    name = "action_net.weight"
    assert not np.array_equal(agent.weights[name], usual_clipping.weights[name])
