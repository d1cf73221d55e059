"""The settings that suit `condition-rescheduling` better than each learner's defaults."""

from maintgym.agents.learner import Settings

TUNED: dict[str, Settings] = {
    "ppo": {"steps": 3_500_000, "gae_lambda": 0.3},
    "q-learning": {"steps": 500_000_000, "forgetting": 6, "optimism": 2},
    "rollout": {"steps": 80_000_000, "learning_rate": 7e-3, "ramps": 12, "focus": 0.05},
}
