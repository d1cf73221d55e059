"""Find the optimum of an environment with continuous wear, and a rule's gap to it."""

import gymnasium as gym
import numpy as np

import maintgym
from maintgym import exact

RUN, REPLACE = 0, 1
FAILURE_LEVEL = 5


class Bearing(gym.Env):
    """Its wear grows by a gamma process. It is replaced by choice, or at once when it fails."""

    action_space = gym.spaces.Discrete(2)
    observation_space = gym.spaces.Box(0, FAILURE_LEVEL, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.wear = 0.0
        return np.array([self.wear], np.float32), {}

    def step(self, action):
        cost = 0
        if action == REPLACE:
            cost, self.wear = 20, 0.0
        self.wear += self.np_random.gamma(2, 0.3)
        if self.wear >= FAILURE_LEVEL:
            cost, self.wear = cost + 150, 0.0
        return np.array([self.wear], np.float32), -cost, False, False, {}


def my_rule(observation):
    return REPLACE if observation[0] > 4 else RUN


if __name__ == "__main__":
    model = maintgym.tabulate(Bearing(), discount=0.95, grid={"wear": (0, FAILURE_LEVEL)})
    best = exact.solve(model)
    print(f"The least cost is {best.cost:.2f}, with an error of {best.error:.2f}.")
    print(exact.evaluate(model, my_rule))
