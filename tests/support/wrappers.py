"""Wrappers as users write them, and a plain loop that says what a stack really costs."""

import gymnasium as gym
import numpy as np


class Doubled(gym.Wrapper):
    """It changes observations without being an ObservationWrapper, or changing the space."""

    def reset(self, **options):
        seen, info = self.env.reset(**options)
        return 2 * seen, info

    def step(self, action):
        seen, *rest = self.env.step(action)
        return 2 * seen, *rest


class Twice(gym.Wrapper):
    """Each action is played twice, as by RepeatAction, and all info is dropped."""

    def step(self, action):
        outcome = self.env.step(action)
        if outcome[2]:
            return *outcome[:4], {}
        seen, reward, *flags, _ = self.env.step(action)
        return seen, outcome[1] + reward, *flags, {}


class Shield(gym.Wrapper):
    """It overrides one action in one state, which random play seldom meets."""

    def __init__(self, env, state, action, instead):
        super().__init__(env)
        self.case, self.instead = (state.tolist(), action), instead

    def reset(self, **options):
        self.seen, info = self.env.reset(**options)
        return self.seen, info

    def step(self, action):
        forbidden = (self.seen.tolist(), action) == self.case
        self.seen, *rest = self.env.step(self.instead if forbidden else action)
        return self.seen, *rest


def played_by_hand(env, policy, episodes=1500):
    """A single environment's mean cost, and its standard error."""
    costs, (seen, _) = np.zeros(episodes), env.reset(seed=99)
    for episode in range(episodes):
        done = False
        while not done:
            seen, reward, *flags, _ = env.step(policy(seen))
            costs[episode], done = costs[episode] - reward, any(flags)
        seen, _ = env.reset()
    return costs.mean(), costs.std() / episodes**0.5
