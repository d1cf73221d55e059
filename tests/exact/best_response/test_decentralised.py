"""The planner's controllers, each played on its own component's observation."""

import numpy as np
import pytest

import maintgym
from maintgym import InputError, exact
from maintgym.envs import CrackGrowth
from maintgym.exact.best_response.search import PlanSearch
from maintgym.exact.models.crack_growth.solver import system_of

MODEL = CrackGrowth.preset("2-of-3", periods=12, failure_cost=1e6, risk="onset")


def test_crack_growths_decentralised_rule_costs_what_its_controllers_do_exactly():
    rule = exact.tune(MODEL, "decentralised")
    planned = PlanSearch(system_of(MODEL)).best().cost
    assert rule.cost == pytest.approx(planned, abs=4 * rule.error)
    assert rule.cost < 0.8 * exact.tune(MODEL, "do-nothing").cost


def test_crack_growths_agents_act_in_parallel_env_as_the_whole_rule_does():
    policy = exact.tune(MODEL, "decentralised").policy
    env = maintgym.parallel_env(MODEL)
    operations = set()
    for seed in range(5):
        seen, _ = env.reset(seed=seed)
        while env.agents:
            actions = {agent: policy.agents[agent](seen[agent]) for agent in env.agents}
            assert list(actions.values()) == policy(env.state()).tolist()
            operations |= set(actions.values())
            seen, *_ = env.step(actions)
    assert len(operations) > 1
    with pytest.raises(InputError, match="must be 32 numbers"):
        policy.agents[env.possible_agents[0]](np.zeros(3))
