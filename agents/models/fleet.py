"""The settings that suit `fleet` better than each learner's defaults."""

from maintgym.agents.learner import Settings

TUNED: dict[str, Settings] = {
    "ppo": {"steps": 1_500_000, "gae_lambda": 0.3, "learning_rate": 8e-3, "net_arch": [32]},
    "rollout": {"steps": 40_000_000, "focus": 0.3},
}
