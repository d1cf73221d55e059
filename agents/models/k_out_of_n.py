"""The settings that suit `k-out-of-n` better than each learner's defaults."""

from maintgym.agents.learner import Settings

TUNED: dict[str, Settings] = {
    "ppo": {
        "steps": 2_000_000,
        "n_envs": 512,
        "n_steps": 10,
        "batch_size": 1280,
        "gae_lambda": 0.3,
        "learning_rate": 2e-3,
    },
    "dqn": {
        "steps": 1_500_000,
        "learning_rate": 4e-3,
        "target_update_interval": 6000,
        "exploration_fraction": 0.1,
        "exploration_final_eps": 0.1,
    },
    "rollout": {"ramps": 6, "focus": 0.3},
}
