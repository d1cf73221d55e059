"""A training function of your own, for `maintgym benchmark`. From this folder:

maintgym benchmark inspection-planning --algorithm my_trainer:train,rollout
"""

import gymnasium as gym
from stable_baselines3 import A2C
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

CHECKPOINTS = 10


def train(env, seed, report, steps=50_000):
    copies = DummyVecEnv([lambda: gym.make(env.spec)] * 4)
    scaled = VecNormalize(copies, norm_obs=False)  # costs run to thousands
    learner = A2C("MlpPolicy", scaled, seed=seed, device="cpu")
    for _ in range(CHECKPOINTS):
        learner.learn(steps // CHECKPOINTS, reset_num_timesteps=False)
        report(learner.num_timesteps, learner)
    return learner
