"""PPO, DQN and SAC from Stable-Baselines3, with networks that suit these models."""
