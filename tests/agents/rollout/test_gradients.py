"""The gradients that are written out by hand, against differences of the loss."""

import numpy as np
import pytest

from maintgym.agents.rollout.learner import DEFAULTS
from maintgym.agents.rollout.policy import PolicyNetwork
from maintgym.envs import CrackGrowth, Fleet, KOutOfN, LotSizing
from support import vector_of

CASES = {
    "listed": (LotSizing.preset(), 0),
    "listed with action ramps": (LotSizing.preset(), 3),
    "listed by column": (Fleet.preset(), 0),
    "ranked flags": (Fleet.preset("large"), 0),
    "ranked choices": (KOutOfN.preset(components=6), 0),
    "ranked binned units": (CrackGrowth.preset(), 0),
}


@pytest.mark.parametrize(("model", "action_ramps"), CASES.values(), ids=CASES)
def test_the_policys_gradient_is_that_of_its_advantages(model, action_ramps):
    rng = np.random.default_rng(0)
    settings = {**DEFAULTS, "net_arch": [8, 8], "ramps": 4, "action_ramps": action_ramps}
    policy = PolicyNetwork(model, settings, rng)
    network, head = policy.network, policy.head
    network.layers[-1][:] = rng.normal(size=network.layers[-1].shape)
    vec = vector_of(model, 6)
    vec.reset(seed=0)
    vec.action_space.seed(0)
    seen = [vec.step(vec.action_space.sample())[0] for _ in range(3)][-1]
    choices, _ = policy.candidates(seen, 4, rng)
    errors = rng.normal(size=choices.shape[:2])

    def loss(layers):
        """In doubles, and without the compiled kernel."""
        hidden = inputs[0].astype(float)
        for layer in layers[:-1]:
            hidden = np.maximum(hidden @ layer, 0)
            hidden[:, -1] = 1
        return (errors * head.advantages(hidden @ layers[-1], coded, choices)).sum()

    coded = network.code(seen)
    inputs = network.layer_inputs(coded)
    gradients = network.gradients(inputs, head.gradient(errors, coded, choices))
    for number, gradient in enumerate(gradients):
        moved, nudge = list(network.layers), 1e-7 * rng.normal(size=gradient.shape)
        moved[number] = moved[number] + nudge
        change = loss(moved) - loss(network.layers)
        assert change == pytest.approx((gradient * nudge).sum(), rel=1e-3, abs=0)
