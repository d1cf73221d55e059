import numpy as np
import pytest

import maintgym
from maintgym import InputError, TooLargeError, agents, exact
from maintgym.agents.rollout import learner, policy
from maintgym.envs import (
    AgeRescheduling,
    Fleet,
    InspectionPlanning,
    KOutOfN,
    LotSizing,
    ThreeStateAge,
)
from support.valves import SolvedValves, Valves

pytestmark = pytest.mark.slow


def train(model, steps, **options):
    return agents.train(model, "rollout", steps, progress=False, **options)


@pytest.mark.learning
@pytest.mark.parametrize(
    ("model", "steps", "gap"),
    [
        (LotSizing.preset(), 3_000_000, 0.02),
        (LotSizing.preset(repeat=True, discount=0.9, max_inventory=20), 2_000_000, 0.02),
        (ThreeStateAge.preset(), 3_000_000, 0.02),
        (Fleet.preset(), 1_000_000, 0.02),
        (KOutOfN.preset("1-of-2"), 3_000_000, 0.02),
        (KOutOfN.preset("1-of-2", actions="discrete", charge_true_state=True), 2_000_000, 0.05),
        (SolvedValves(), 300_000, 0.005),
    ],
)
def test_it_reaches_its_gap(model, steps, gap):
    assert exact.evaluate(model, train(model, steps)).gap < gap


@pytest.mark.learning
@pytest.mark.parametrize(
    ("model", "gap"),
    [(Fleet.preset(), 0.02), (KOutOfN.preset("1-of-2"), 0.05), (SolvedValves(), 0.05)],
)
def test_ranking_finds_good_actions_without_listing_them(model, gap, monkeypatch):
    monkeypatch.setattr(policy, "MOST_LISTED", 1)
    assert exact.evaluate(model, train(model, 1_000_000)).gap < gap


@pytest.mark.learning
def test_values_that_first_differ_by_rounding_alone_do_not_stall_it():
    # With this seed each period opens with a single state, and their spread comes to about 1e-14.
    model = InspectionPlanning.preset("hard")
    assert exact.evaluate(model, train(model, 3_000_000, seed=3, n_envs=1024)).gap < 0.01


@pytest.mark.parametrize("replay", [0, 2])
def test_the_agent_is_the_same_on_any_number_of_cores(replay, monkeypatch):
    """Only without replay are the two networks fitted in threads of their own."""
    found = []
    for count in 1, 8:
        monkeypatch.setattr(learner, "cores", lambda count=count: count)
        found.append(train(AgeRescheduling.preset(), 10_000, n_envs=64, replay=replay).weights)
    np.testing.assert_equal(*found)


def test_a_model_with_no_costs_gives_an_agent():
    free = Fleet.preset(running_cost=[0] * 5, pm_cost=0, repair_cost=0, setup_cost=0)
    agent = train(free, 1000)
    assert all(np.isfinite(layer).all() for layer in agent.weights.values())
    assert maintgym.simulate(free, agent, 10).cost == 0


def test_hidden_columns_that_cannot_be_redrawn_are_refused():
    class Secretive(Valves):
        def start(self, rng, count):
            return np.zeros((count, 4))

    with pytest.raises(InputError, match="Give it draw_hidden"):
        train(Secretive(), 1000)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"trails": 2}, InputError, "Did you mean 'trials'"),
        ({"trials": 0}, InputError, "trials must be at least 1"),
        ({"candidates": 1}, InputError, "candidates must be at least 2"),
        ({"n_envs": 2}, InputError, "n_envs must be at least 4"),
        ({"focus": 0}, InputError, "focus must be above 0"),
        ({"evenness": 2}, InputError, "evenness must be from 0 to 1"),
        ({"ramps": "many"}, InputError, "ramps must be a number"),
        ({"net_arch": 64}, InputError, "net_arch must list"),
        ({"learning_rate": 1e12}, InputError, "diverged"),
        ({"n_envs": 10**6, "trials": 1000}, TooLargeError, "Lower n_envs, trials or candidates"),
    ],
)
def test_a_bad_setting_is_explained(options, error, message):
    with pytest.raises(error, match=message):
        train("lot-sizing", 20_000, **options)
