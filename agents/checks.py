"""Checks on settings that several learners share."""

from collections.abc import Collection

from maintgym.agents.learner import Settings
from maintgym.envs.errors import InputError, unknown, whole_number

MOST_LAYERS, MOST_UNITS = 16, 4096


def check_numbers(algorithm: str, settings: Settings, known: Collection[str]) -> None:
    """Every setting must be `known`, and all but `net_arch` a number of at least 0."""
    for name, value in settings.items():
        if name not in known:
            raise unknown(f"{algorithm} setting", name, known)
        if name != "net_arch" and not (isinstance(value, int | float) and value >= 0):
            raise InputError(f"{name} must be a number of at least 0, not {value!r}.")


def layer_widths(settings: Settings, least: int = 1) -> list[int]:
    layers = settings["net_arch"]
    if not isinstance(layers, list) or not 0 < len(layers) <= MOST_LAYERS:
        raise InputError(
            f"net_arch must list the layers' widths, such as [64, 64]; not {layers!r}."
        )
    return [whole_number("net_arch", units, least, MOST_UNITS) for units in layers]
