"""Record the optimal policy as a Minari data set, for offline RL. It needs minari[create,hdf5].

Usage: python minari_dataset.py [EPISODES]
"""

import sys

import gymnasium as gym
import minari
import numpy as np

from maintgym import exact

EPISODES = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
NAME = f"maintgym/lot-sizing-optimal-{EPISODES}-v0"

best = exact.solve("lot-sizing")
env = minari.DataCollector(gym.make("maintgym/LotSizing-v0", regret=True), record_infos=True)
for seed in range(EPISODES):
    observation, _ = env.reset(seed=seed)
    done = False
    while not done:
        observation, _, terminated, truncated, _ = env.step(best.policy(observation))
        done = terminated or truncated
env.create_dataset(
    NAME,
    algorithm_name="backward induction",
    description="The optimal policy of maintgym's lot-sizing model, on its default preset.",
    requirements=["maintgym"],
)

episodes = list(minari.load_dataset(NAME))
costs = [episode.infos["cost"].sum() for episode in episodes]
regret = sum(episode.infos["regret"].sum() for episode in episodes)
print(f"{len(episodes)} episodes, mean cost {np.mean(costs):.0f}, regret {regret:g}")
print(f"The optimum is {best.cost:.0f}.")
