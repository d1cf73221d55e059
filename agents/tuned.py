"""For each built-in model, by algorithm, the settings that suit it better than the defaults.

The docstring of `train` explains the settings of `rollout` and `q-learning`. The others are SB3's.
A suite is a set of models of one class, which one policy plays.
"""

from collections.abc import Sequence
from typing import Any

SettingsTable = dict[str, dict[str, dict[str, Any]]]
"""Settings, by model and algorithm. "MODEL with FIELD" is for where its state has that field."""
ANY = "any model"
"""The key of the settings that apply whatever the model is."""

TUNED: SettingsTable = {
    "lot-sizing": {
        "ppo": {"steps": 4_500_000, "gae_lambda": 0.5},
        "rollout": {"steps": 80_000_000, "trials": 8, "net_arch": [128, 128]},
    },
    # One attempt's worth is tiny beside a failure's cost. One-step targets keep that noise out, and
    # clipping gradients would play down the rare failure.
    "age-rescheduling": {
        "ppo": {
            "steps": 6_000_000,
            "gae_lambda": 0,
            "n_epochs": 2,
            "batch_size": 4096,
            "learning_rate": 1e-3,
            "ent_coef": 0.008,
            "max_grad_norm": 100,
        },
        "q-learning": {"steps": 400_000_000, "optimism": 1},
        "rollout": {
            "steps": 400_000_000,
            "trials": 16,
            "learning_rate": 6e-3,
            "weight_decay": 0.12,
            "net_arch": [32],
            "ramps": 12,
            "focus": 0.03,
            "evenness": 0.25,
        },
    },
    "condition-rescheduling": {
        "ppo": {"steps": 3_500_000, "gae_lambda": 0.3},
        "q-learning": {"steps": 500_000_000, "forgetting": 6, "optimism": 2},
        "rollout": {"steps": 80_000_000, "learning_rate": 7e-3, "ramps": 12, "focus": 0.05},
    },
    "condition-rescheduling with age": {
        "ppo": {"steps": 10_000_000},
        "rollout": {"steps": 40_000_000, "ramps": 24},
    },
    "three-state-age": {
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
    },
    "inspection-planning": {
        "ppo": {"steps": 1_000_000},
        "dqn": {"steps": 1_000_000},
        "q-learning": {"steps": 20_000_000},
        "rollout": {"steps": 10_000_000},
    },
    "fleet": {
        "ppo": {"steps": 1_500_000, "gae_lambda": 0.3, "learning_rate": 8e-3, "net_arch": [32]},
        "rollout": {"steps": 40_000_000, "focus": 0.3},
    },
    "k-out-of-n": {
        "ppo": {
            "steps": 2_000_000,
            "n_envs": 512,
            "n_steps": 10,
            "batch_size": 1280,
            "gae_lambda": 0.3,
            "learning_rate": 2e-3,
        },
        "recurrent-ppo": {
            "steps": 1_500_000,
            "gae_lambda": 0.4,
            "ent_coef": 0.05,
            "learning_rate": 6e-3,
            "net_arch": [16, 64, 64],
        },
        "dqn": {
            "steps": 1_500_000,
            "learning_rate": 4e-3,
            "target_update_interval": 6000,
            "exploration_fraction": 0.1,
            "exploration_final_eps": 0.1,
        },
        "rollout": {"ramps": 6, "focus": 0.3},
    },
    "crack-growth": {
        "ppo": {
            "steps": 800_000,
            "n_envs": 256,
            "n_steps": 15,
            "batch_size": 768,
            "gae_lambda": 0.1,
            "ent_coef": 0.002,
        },
        "rollout": {"steps": 5_000_000, "n_envs": 256, "trials": 2, "focus": 0.3, "evenness": 0},
    },
}
"""The settings for a run of the usual length, on top of the learner's defaults."""

SUITES: SettingsTable = {
    "lot-sizing": {
        "rollout": {"steps": 50_000_000, "trials": 2, "focus": 0.4, "ramps": 16, "action_ramps": 10}
    },
    "condition-rescheduling": {
        "rollout": {"steps": 50_000_000, "focus": 0.3, "net_arch": [96, 96], "action_ramps": 10}
    },
    "k-out-of-n": {
        "rollout": {
            "steps": 280_000_000,
            "learning_rate": 0.007,
            "ramps": 8,
            "focus": 0.2,
            "net_arch": [128, 128],
        },
    },
}
"""The settings for a suite of a model, on top of those in `TUNED`."""

# With few samples, noise limits what can be learned. So rollout tries each candidate once, replays
# its trials, and keeps its networks small and their weights low.
_REPLAYING = {"trials": 1, "action_ramps": 12, "learning_rate": 0.012, "evenness": 0.5}
_FEW_STEPS = {"n_envs": 256, "n_steps": 4, "batch_size": 256, "n_epochs": 4}
_SMALL_BATCHES = {"n_envs": 32, "batch_size": 256, "learning_starts": 2000}
_FEW_TRANSITIONS = _SMALL_BATCHES | {"target_update_interval": 1000}

SHORT: dict[int, SettingsTable] = {
    300_000: {
        ANY: {
            "rollout": _REPLAYING
            | {
                "replay": 6,
                "candidates": 4,
                "ramps": 20,
                "weight_decay": 0.5,
                "focus": 0.8,
                "net_arch": [48, 48],
            },
            "sac": _SMALL_BATCHES | {"tau": 0.1, "ent_coef": 0.05},
        },
        "lot-sizing": {
            "ppo": _FEW_STEPS,
            "dqn": _FEW_TRANSITIONS,
        },
        "condition-rescheduling": {"ppo": _FEW_STEPS, "dqn": _FEW_TRANSITIONS},
        "three-state-age": {"dqn": _FEW_TRANSITIONS},
        "inspection-planning": {"dqn": _FEW_TRANSITIONS},
    },
    2_500_000: {
        ANY: {
            "rollout": _REPLAYING
            | {
                "replay": 8,
                "candidates": 6,
                "ramps": 24,
                "weight_decay": 0.12,
                "focus": 0.6,
                "softness": 0.4,
                "net_arch": [56, 56],
            },
        },
        "lot-sizing": {
            "rollout": {
                "trials": 2,
                "replay": 12,
                "candidates": 8,
                "ramps": 32,
                "action_ramps": 0,
                "learning_rate": 0.007,
                "weight_decay": 0.1,
                "focus": 0.15,
                "softness": 1,
                "evenness": 0.6,
                "net_arch": [96, 96],
            },
        },
        "condition-rescheduling": {
            "ppo": {"n_envs": 512, "n_steps": 8},
            "rollout": {
                "replay": 12,
                "ramps": 30,
                "weight_decay": 0.15,
                "focus": 0.7,
                "softness": 0.3,
                "evenness": 0.2,
            },
        },
        "fleet": {"rollout": {"evenness": 0}},
        "k-out-of-n": {"rollout": {"evenness": 0}},
        # Large states are slow to replay.
        "crack-growth": {"rollout": {"evenness": 0, "replay": 1}},
    },
}
"""The settings for short runs, by the most steps that they suit, on top of all the others.

A run takes the first table that it fits, if it is under half the usual length.
"""


def tuned_settings(
    algorithm: str,
    defaults: dict[str, Any],
    *,
    model_keys: Sequence[str],
    is_suite: bool,
    steps: int | None,
) -> dict[str, Any]:
    """Return an algorithm's defaults, overridden by the settings that were tuned for a model.

    Args:
        algorithm: The learner's name.
        defaults: The learner's own settings.
        model_keys: The tables' keys that apply: the built-in models that the model is or extends,
            and their variants. Later ones override earlier ones.
        is_suite: Whether the model is a suite of such models.
        steps: The length of the run, or None for the usual one.
    """

    def settings_in(table: SettingsTable) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        for key in (ANY, *model_keys):
            merged |= table.get(key, {}).get(algorithm, {})
        return merged

    settings = defaults | settings_in(TUNED)
    if is_suite:
        settings |= settings_in(SUITES)

    if steps is not None and steps < settings["steps"] / 2:
        for most_steps, table in SHORT.items():
            if steps <= most_steps:
                return settings | settings_in(table)
    return settings
