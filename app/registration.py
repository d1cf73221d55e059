"""Gymnasium ids, and the entry points behind them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import gymnasium as gym

from maintgym.envs import catalog
from maintgym.envs.core.names import slug
from maintgym.envs.errors import InputError

if TYPE_CHECKING:
    from maintgym.envs.adapters.single import MaintenanceEnv
    from maintgym.envs.adapters.vector import MaintenanceVectorEnv
    from maintgym.envs.core.model import Model


def register(model_class: type[Model]) -> str:
    """Make a model of your own known to `gym.make`, `gym.make_vec` and `agents.load`.

    Args:
        model_class: A subclass of `envs.PeriodModel`. Registering a name again replaces it.

    Returns:
        Its Gymnasium id, which follows from the class's name.

    Raises:
        InputError: The class has the name of a built-in model.

    Example:
        >>> import maintgym
        >>> class OurLine(maintgym.envs.LotSizing):
        ...     presets = {"ours": {**maintgym.envs.LotSizing.presets["paper"], "pm_cost": 300}}
        >>> maintgym.register(OurLine)
        'maintgym/OurLine-v0'
    """
    catalog.add(model_class)
    return _register_id(model_class.__name__)


def register_built_in() -> None:
    for name in catalog.BUILT_IN:
        _register_id(name)


def _register_id(name: str) -> str:
    env_id = f"maintgym/{name}-v0"
    gym.registry.pop(env_id, None)
    gym.register(  # stored specs name these entry points, so they must never move
        env_id,
        entry_point=f"{__name__}:make_env",
        vector_entry_point=f"{__name__}:make_vector_env",
        kwargs={"model": slug(name)},
    )
    return env_id


def _model(model: str | Model, preset: str | None, fields: dict[str, Any]) -> Model:
    """The model that the keywords of `gym.make` ask for."""
    from maintgym.envs.lookup import model_of

    if "scenario" in fields:
        expected, model = catalog.find(str(model)), model_of(fields.pop("scenario"))
        if not isinstance(model, expected):
            raise InputError(
                f"scenario is for {model.slug()}; use maintgym/{type(model).__name__}-v0."
            )
    if isinstance(model, str):
        return catalog.find(model).preset(preset, **fields)
    if preset is not None:
        raise InputError("preset cannot be combined with a scenario or a model; give one of them.")
    return model_of(model).replace(**fields)


def _reference_rate(model: Model, given: float | str | None) -> float | str | None:
    if not (model.renewal and (given is None or (isinstance(given, str) and given == "optimal"))):
        return given
    from maintgym.exact.lookup import solver_for

    return solver_for(model).solution.cost


def make_env(
    model: str | Model,
    preset: str | None = None,
    reference_rate: float | str | None = None,
    render_mode: str | None = None,
    **fields: object,
) -> MaintenanceEnv:
    from maintgym.envs.adapters.single import MaintenanceEnv

    model = _model(model, preset, fields)
    return MaintenanceEnv(model, _reference_rate(model, reference_rate), render_mode)


def make_vector_env(
    model: str | Model,
    num_envs: int = 1,
    preset: str | None = None,
    reference_rate: float | str | None = None,
    render_mode: str | None = None,
    max_episode_steps: int | None = None,
    autoreset_mode: gym.vector.AutoresetMode | str = "NextStep",
    **fields: object,
) -> MaintenanceVectorEnv:
    from maintgym.envs.adapters.vector import MaintenanceVectorEnv

    model = _model(model, preset, fields)
    rate = _reference_rate(model, reference_rate)
    return MaintenanceVectorEnv(
        model, num_envs, rate, render_mode, max_episode_steps, autoreset_mode
    )
