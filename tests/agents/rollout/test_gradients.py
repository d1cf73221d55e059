"""The gradients that are written out by hand, against differences of the loss."""

import numpy as np
import pytest

from maintgym.agents.rollout.learner import DEFAULTS
from maintgym.agents.rollout.policy import PolicyNetwork
from maintgym.envs import CrackGrowth, Fleet, KOutOfN, LotSizing
from support import vector_of

MODELS = LotSizing.preset(), Fleet.preset(), Fleet.preset("large"), KOutOfN.preset(components=6)
MODELS += (CrackGrowth.preset(),)


@pytest.mark.parametrize("model", MODELS)
def test_the_policys_gradient_is_that_of_its_advantages(model):
    rng = np.random.default_rng(0)
    policy = PolicyNetwork(model, {**DEFAULTS, "net_arch": [8, 8], "ramps": 4}, rng)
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

    inputs = network.inputs(coded := network.code(seen))
    gradients = network.gradients(inputs, head.gradient(errors, coded, choices))
    for number, gradient in enumerate(gradients):
        moved, nudge = list(network.layers), 1e-7 * rng.normal(size=gradient.shape)
        moved[number] = moved[number] + nudge
        change = loss(moved) - loss(network.layers)
        assert change == pytest.approx((gradient * nudge).sum(), rel=1e-3, abs=0)
