"""The settings that suit `three-state-age` better than each learner's defaults."""

from maintgym.agents.learner import Settings

TUNED: dict[str, Settings] = {"ppo": {"steps": 1_500_000}}
