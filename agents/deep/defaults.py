"""The deep learners' settings, under Stable-Baselines3's names."""

from maintgym.agents.learner import Settings

DEFAULTS: dict[str, Settings] = {
    "ppo": {
        "steps": 3_000_000,
        "n_envs": 1024,
        "n_steps": 20,
        "batch_size": 1024,
        "n_epochs": 3,
        "learning_rate": 3e-3,
        "gae_lambda": 0.8,
        "ent_coef": 0.01,
        "net_arch": [64, 64],
    },
    "dqn": {
        "steps": 2_000_000,
        "n_envs": 256,
        "batch_size": 512,
        "learning_rate": 2e-3,
        "buffer_size": 400_000,
        "learning_starts": 10_000,
        "train_freq": 1,
        "gradient_steps": 1,
        "target_update_interval": 10_000,
        "exploration_fraction": 0.3,
        "exploration_final_eps": 0.05,
        "net_arch": [64, 64],
    },
    "sac": {
        "steps": 300_000,
        "n_envs": 128,
        "batch_size": 512,
        "learning_rate": 3e-3,
        "buffer_size": 150_000,
        "learning_starts": 5_000,
        "gradient_steps": 1,
        "tau": 0.03,
        "ent_coef": 0.02,
        "net_arch": [64, 64],
    },
}
