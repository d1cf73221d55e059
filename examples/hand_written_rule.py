"""Score a rule of your own exactly, and see where it loses."""

import gymnasium as gym

import maintgym
from maintgym import exact

env = gym.make("maintgym/LotSizing-v0")
model = env.unwrapped.model


def top_up(observations):
    """When stock runs low, make enough to reach 12, with PM first if wear is 4 or more."""
    state = model.read(observations)
    low = state.stock < 5
    return model.action(pm=low & (state.wear >= 4), lot=low * (12 - state.stock))


print(maintgym.compare(env, {"top-up": top_up}, episodes=20_000))
print()
print(exact.regret(env, top_up))
