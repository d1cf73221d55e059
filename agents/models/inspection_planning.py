"""The settings that suit `inspection-planning` better than each learner's defaults."""

from maintgym.agents.learner import Settings

TUNED: dict[str, Settings] = {
    "ppo": {"steps": 1_000_000},
    "dqn": {"steps": 1_000_000},
    "q-learning": {"steps": 20_000_000},
    "rollout": {"steps": 10_000_000},
}
