"""Properties of the three renewal models, on random instances."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from maintgym import exact
from maintgym.envs import AgeRescheduling, ConditionRescheduling, ThreeStateAge

pytestmark = pytest.mark.slow

RATES = {"in_control_cost", "out_of_control_cost", "downtime_cost"}


def lifetime(rng, scale):
    scale *= rng.uniform(0.5, 2)
    return [
        {"family": "weibull", "shape": rng.uniform(0.8, 6), "scale": scale},
        {"family": "gamma", "shape": rng.uniform(0.8, 8), "scale": scale / 3},
        {"family": "normal", "mean": scale, "sd": scale * rng.uniform(0.03, 0.6)},
        {"family": "lognormal", "shape": rng.uniform(0.1, 0.8), "scale": scale},
    ][rng.integers(4)]


def random_model(kind, seed, time=1, money=1):
    """The same seed gives the same machine, in other units."""
    rng = np.random.default_rng(seed)
    fields = {"pm_cost": rng.uniform(50, 300), "cm_cost": rng.uniform(300, 3000)}
    if kind is ThreeStateAge:
        fields |= {
            name: lifetime(rng, 50 * time)
            for name in ("shift", "failure_after_shift", "direct_failure")
        }
        fields |= {
            "in_control_cost": 5,
            "out_of_control_cost": rng.uniform(5, 60),
            "pm_time": time / 2,
            "cm_time": 2 * time,
        }
        fields |= {
            "clock": str(rng.choice(["shift", "age"])),
            **({"inspection_cost": 15} if seed % 2 else {}),
        }
    else:
        probability = {"family": "beta", "a": rng.uniform(0.5, 4), "b": rng.uniform(0.5, 4)}
        fields |= {"availability": probability if seed % 2 else rng.uniform(0.2, 1)}
        fields |= {"reschedule_cost": rng.uniform(25, 90), "shutdown_cost": rng.uniform(50, 900)}
    if kind is AgeRescheduling:
        fields["lifetime"] = lifetime(rng, 50 * time)
    if kind is ConditionRescheduling:
        fields |= {
            "shape_rate": rng.uniform(0.2, 2) / time,
            "scale": rng.uniform(1, 8),
            "failure_level": 150,
        }
        fields |= {"inspection_cost": rng.uniform(2, 20), "downtime_cost": rng.uniform(0, 60)}
    for name in [name for name in fields if name.endswith("_cost")]:
        fields[name] *= money / (time if name in RATES else 1)
    return kind(**fields, actions="continuous" if seed % 3 == 0 else "discrete")


kinds = pytest.mark.parametrize("kind", [AgeRescheduling, ConditionRescheduling, ThreeStateAge])
seeds = st.integers(0, 10**6)


@pytest.mark.long
@kinds
@settings(max_examples=4)
@given(seed=seeds)
def test_the_optimum_is_no_worse_than_any_rule_as_played(kind, seed):
    model = random_model(kind, seed)
    best, tuned = exact.solve(model), {name: exact.tune(model, name) for name in exact.rules(model)}
    for rule in tuned.values():
        played = exact.evaluate(model, rule)
        assert best.cost <= played.cost + played.error + best.error
    chain = [n for n in ("retry-then-force", "retry", "ignore-unavailability") if n in tuned] or [
        "age-limit",
        "run-to-failure",
    ]
    costs = [tuned[name].cost for name in chain]
    assert costs[0] <= costs[1] <= costs[-1] * (1 + 1e-5)


@pytest.mark.long
@kinds
@pytest.mark.parametrize("seed", [1, 2])
def test_rescaling_time_or_money_rescales_the_answer(kind, seed):
    def answers(time, money):
        model = random_model(kind, seed, time, money)
        return (
            np.array([exact.solve(model).cost, exact.tune(model, exact.rules(model)[0]).cost])
            * time
            / money
        )

    usual = answers(1, 1)
    for units in (1000, 1), (1e-3, 1), (1, 1000):
        assert answers(*units) == pytest.approx(usual, 1e-6)


@kinds
@pytest.mark.parametrize("seed", [3, 4, 5])
def test_the_optimal_return_is_0_at_the_optimal_rate(kind, seed):
    model = random_model(kind, seed)
    vec = gym.make_vec(f"maintgym/{kind.__name__}-v0", 30_000, **model.to_dict())
    policy, (seen, _) = exact.solve(vec).policy, vec.reset(seed=0)
    returns, playing = np.zeros(vec.num_envs), np.ones(vec.num_envs, bool)
    while playing.any():
        seen, rewards, ended, _, _ = vec.step(policy(seen))
        returns, playing = returns + rewards * playing, playing & ~ended
    assert abs(returns.mean()) < 4 * returns.std() / vec.num_envs**0.5


@pytest.mark.long
@kinds
def test_tuning_beats_a_random_search(kind):
    model, rng = random_model(kind, 7), np.random.default_rng(0)
    name = "age-limit" if kind is ThreeStateAge else "retry-then-force"
    best = exact.tune(model, name)
    for spread in (0.02, 0.3, 1):
        for _ in range(8):
            trial = {k: v * rng.lognormal(0, spread) for k, v in best.parameters.items()}
            trial |= {
                k: np.clip(v, model.shortest_wait, model.max_interval)
                for k, v in trial.items()
                if k.endswith("_interval")
            }
            if "threshold" in trial:
                trial["threshold"] = min(trial["threshold"], model.failure_level)
            assert exact.rule(model, name, **trial).cost >= best.cost * (1 - 2e-5)
