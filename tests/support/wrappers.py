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


class Late(gym.Wrapper):
    """From step 5,000 on, it makes nothing."""

    steps = 0

    def step(self, action):
        self.steps += 1
        return self.env.step(action if self.steps < 5000 else 0)


class Redrawn(gym.Wrapper):
    """At each reset it draws one of `choices`, and `make` turns that into the environment."""

    def __init__(self, make, choices, shares=None, seed=0):
        super().__init__(make(choices[0]))
        self.make, self.choices, self.shares = make, choices, shares
        self.rng = np.random.default_rng(seed)

    def reset(self, *, seed=None, options=None):
        self.env = self.make(self.choices[self.rng.choice(len(self.choices), p=self.shares)])
        return self.env.reset(seed=int(self.rng.integers(2**31)), options=options)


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
