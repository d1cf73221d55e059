"""An environment as anyone might write one, with its optimum and an agent's exact gap."""

import gymnasium as gym

import maintgym
from maintgym import exact

RUN, SERVICE = range(2)
RUNNING_COSTS = (0, 2, 5, 12, 80)
"""By wear. The last is a breakdown."""


class Compressor(gym.Env):
    """A compressor wears for a year of weeks, and a service makes it as good as new."""

    action_space = gym.spaces.Discrete(2)
    observation_space = gym.spaces.MultiDiscrete([5, 53])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.wear, self.week, self.history = 0, 0, []
        return (self.wear, self.week), {}

    def step(self, action):
        cost = 0
        if action == SERVICE:
            cost, self.wear = 30, 0
        self.wear = min(self.wear + self.np_random.poisson(0.4), 4)
        cost += RUNNING_COSTS[self.wear]
        self.week += 1
        self.history.append(cost)
        return (self.wear, self.week), -cost, self.week == 52, False, {}


def my_agent(observation):
    wear, _ = observation
    return SERVICE if wear >= 3 else RUN


if __name__ == "__main__":
    model = maintgym.tabulate(Compressor(), ignore=["history"])
    print(f"The least cost is {exact.solve(model).cost:.2f}.")
    print(exact.regret(model, my_agent))
