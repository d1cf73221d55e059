"""The settings that suit `three-state-age` better than each learner's defaults."""

from maintgym.agents.learner import Settings

TUNED: dict[str, Settings] = {
    "ppo": {"steps": 1_500_000},
    "rollout": {
        "steps": 130_000_000,
        "trials": 8,
        "learning_rate": 3e-3,
        "weight_decay": 0.1,
        "ramps": 48,
        "focus": 0.1,
        "evenness": 0.85,
    },
}
