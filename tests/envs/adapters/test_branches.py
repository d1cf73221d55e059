import numpy as np
import pytest

from maintgym.envs import AgeRescheduling, Fleet
from maintgym.envs.adapters.batch import COST, Branches


def opened(model, count, **state):
    branches = Branches(model, count)
    branches.open(np.random.default_rng(0), model.observe(**state)[None], np.array([count]))
    return branches


def test_actions_meet_common_random_numbers():
    branches, reached = opened(Fleet.preset(), 500, period=3, wear=[2, 1, 1, 1]), []
    for first in 0, 1, 0:
        branches.attempt(np.tile([first, 0.0, 0, 0], (500, 1)))
        reached.append(branches.model.read(branches.observations).wear)
    np.testing.assert_array_equal(reached[0], reached[2])
    np.testing.assert_array_equal(reached[0][:, 1:], reached[1][:, 1:])
    assert reached[1][:, 0].mean() < 1 < reached[0][:, 1:].mean()


def test_what_is_hidden_follows_its_law_given_the_observation():
    # After 5 refusals a Beta(2, 3) probability of being free has the mean 2 / (2 + 3 + 5).
    model = AgeRescheduling.preset(availability={"family": "beta", "a": 2, "b": 3})
    branches = opened(model, 40_000, age=10 * model.tick, refusals=5)
    branches.attempt(np.full((40_000, 1), float(model.action("attempt", model.tick))))
    served = branches.report[COST] == model.pm_cost
    assert served.mean() == pytest.approx(0.2, abs=4 * 0.002)
