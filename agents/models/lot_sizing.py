"""The settings that suit `lot-sizing` better than each learner's defaults."""

from maintgym.agents.learner import Settings

TUNED: dict[str, Settings] = {
    "ppo": {"steps": 4_500_000, "gae_lambda": 0.5},
    "rollout": {"steps": 80_000_000, "trials": 8, "net_arch": [128, 128]},
}
