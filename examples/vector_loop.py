"""A learner without SB3: the cross-entropy method, on the native vector environment."""

import gymnasium as gym
import numpy as np

from maintgym import exact

CANDIDATES, EPISODES = 64, 256
vec = gym.make_vec("maintgym/LotSizing-v0", CANDIDATES * EPISODES, autoreset_mode="SameStep")
model, rng = vec.model, np.random.default_rng(0)
demand = np.array(model.demand)


def act(observations, target, threshold):
    """When stock will not cover demand, make up to `target`, with PM from a `threshold` of wear."""
    state = model.read(observations)
    short = state.stock < demand[state.period]
    return model.action(pm=short & (state.wear >= threshold), lot=short * (target - state.stock))


mean, spread = np.array([8.0, 2.0]), np.array([6.0, 3.0])
observations, _ = vec.reset(seed=0)
for _ in range(8):
    candidates = rng.normal(mean, spread, (CANDIDATES, 2))
    settings = candidates.repeat(EPISODES, axis=0).T
    returns = np.zeros(vec.num_envs)
    for _ in range(model.periods):
        observations, rewards, _, _, _ = vec.step(act(observations, *settings))
        returns += rewards
    elite = candidates[returns.reshape(CANDIDATES, EPISODES).mean(axis=1).argsort()[-8:]]
    mean, spread = elite.mean(axis=0), elite.std(axis=0)

result = exact.evaluate(vec, lambda observations: act(observations, *mean))
print(f"make up to {mean[0]:.0f}, PM from wear {np.ceil(mean[1]):.0f}: gap {result.gap:.2%}")
