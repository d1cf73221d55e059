"""The settings that suit `three-state-age` better than each learner's defaults."""

from maintgym.agents.learner import Settings

TUNED: dict[str, Settings] = {
    "ppo": {"steps": 1_500_000},
    "rollout": {
        "steps": 85_000_000,
        "learning_rate": 3e-3,
        "ramps": 48,
        "focus": 0.1,
        "evenness": 0.85,
    },
}
