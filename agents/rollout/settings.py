"""The settings of `rollout`: their defaults, and their limits."""

from typing import Any

from maintgym.agents.checks import check_numbers, layer_widths
from maintgym.agents.learner import Settings
from maintgym.envs.adapters.batch import MAX_CELLS
from maintgym.envs.core.model import Model
from maintgym.envs.engine import actions
from maintgym.envs.errors import InputError, TooLargeError, whole_number

DEFAULTS: Settings = {
    "steps": 60_000_000,
    "n_envs": 1024,
    "trials": 4,
    "candidates": 8,
    "learning_rate": 0.01,
    "weight_decay": 0.05,
    "net_arch": [64, 64],
    "ramps": 32,
    "focus": 0.2,
    "evenness": 0.5,
}
_RANGES = {"trials": (1, 100_000), "candidates": (2, 1000), "ramps": (1, 1000)}
LEAST_ROUNDS = 300
LEAST_ENVS = 4
"""Each of two threads needs an episode that explores, and one that does not."""


def fit_budget(settings: dict[str, Any], given: set[str]) -> None:
    """A short run takes fewer environments, so as to make `LEAST_ROUNDS` rounds."""
    check_numbers("rollout", settings, [*DEFAULTS, "gamma"])
    for name, (least, most) in _RANGES.items():
        settings[name] = whole_number(name, settings[name], least, most)
    if not settings["focus"] > 0:
        raise InputError("focus must be above 0. Try 0.2.")
    if settings["evenness"] > 1:
        raise InputError(f"evenness must be from 0 to 1, not {settings['evenness']!r}.")
    if "n_envs" not in given:
        affordable = (
            settings["steps"] // LEAST_ROUNDS // settings["trials"] // settings["candidates"]
        )
        settings["n_envs"] = min(settings["n_envs"], max(affordable, LEAST_ENVS))
    whole_number("n_envs", settings["n_envs"], LEAST_ENVS)


def for_model(settings: Settings, model: Model) -> Settings:
    """The settings, with no more candidates than the model has actions."""
    return {
        **settings,
        "net_arch": layer_widths(settings, least=2),  # one unit stands in for the bias
        "ramps": whole_number("ramps", settings["ramps"], *_RANGES["ramps"]),
        "candidates": min(settings["candidates"], actions.count(model.action_space())),
    }


def check_size(settings: Settings, columns: int, inputs: int, outputs: int) -> None:
    """Refuse a round or a network past the limit. `columns` are those of an observation."""
    branches = settings["trials"] * settings["candidates"] * columns
    widest = max(settings["net_arch"])
    sizes = {
        "n_envs, trials or candidates": settings["n_envs"] * branches,
        "n_envs or ramps": settings["n_envs"] * max(inputs, outputs, widest),
        "net_arch or ramps": widest * max(inputs, outputs),
    }
    for mend, size in sizes.items():
        if size > MAX_CELLS:
            raise TooLargeError(
                f"rollout would need an array of {size:,} numbers for this model, past the limit "
                f"of {MAX_CELLS:,}. Lower {mend}."
            )
