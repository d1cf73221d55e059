"""Train plain Stable-Baselines3 PPO, and follow its exact gap.

Usage: python stock_sb3.py [ID [STEPS]]
"""

import sys

import gymnasium as gym
from stable_baselines3 import PPO

from maintgym import agents, exact

env = gym.make(sys.argv[1] if len(sys.argv) > 1 else "maintgym/AgeRescheduling-v0")
steps = int(sys.argv[2]) if len(sys.argv) > 2 else 20_000

callback = agents.GapCallback(every=steps // 5)
model = PPO("MlpPolicy", env, seed=0).learn(steps, callback)

for step, gap in callback.history:
    print(f"{step:>8,} steps: {gap:.2%} above the optimum")
print(exact.evaluate(env, model))
