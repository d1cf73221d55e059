"""Gymnasium ids, and the entry points behind them."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym

from maintgym.envs import catalog
from maintgym.envs.errors import InputError

if TYPE_CHECKING:
    from maintgym.envs.adapters.single import MaintenanceEnv
    from maintgym.envs.adapters.vector import MaintenanceVectorEnv
    from maintgym.envs.core.model import Model


def register(model_class: "type[Model]") -> str:
    """Make a model of your own known to `gym.make` and `gym.make_vec`. Returns its id."""
    catalog.add(model_class)
    return _register_id(model_class.__name__)


def register_built_in() -> None:
    catalog.open_model = _open_model
    for name in catalog.BUILT_IN:
        _register_id(name)


def _open_model(name: Any) -> "Model":
    from maintgym.scenarios import open_model

    return open_model(name)


def _register_id(name: str) -> str:
    env_id = f"maintgym/{name}-v0"
    gym.registry.pop(env_id, None)
    gym.register(
        env_id,
        entry_point=f"{__name__}:make_env",
        vector_entry_point=f"{__name__}:make_vector_env",
        kwargs={"model": catalog.slug(name)},
    )
    return env_id


def _settle(
    model: Any, preset: str | None, rate: Any, fields: dict[str, Any]
) -> tuple["Model", Any]:
    """The model and the reference rate that the keywords of `gym.make` ask for."""
    if "scenario" in fields:
        expected, model = catalog.find(model), catalog.model_of(fields.pop("scenario"))
        if not isinstance(model, expected):
            raise InputError(
                f"scenario is for {model.slug()}; use maintgym/{type(model).__name__}-v0."
            )
    if isinstance(model, str):
        model = catalog.find(model).preset(preset, **fields)
    elif preset is None:
        model = catalog.model_of(model).replace(**fields)
    else:
        raise InputError("preset cannot be combined with a scenario or a model; give one of them.")
    if model.renewal and (rate is None or (isinstance(rate, str) and rate == "optimal")):
        from maintgym.exact.solver import solver_for

        rate = solver_for(model).optimum.cost
    return model, rate


def make_env(
    model: Any,
    preset: str | None = None,
    reference_rate: float | str | None = None,
    render_mode: str | None = None,
    **fields: Any,
) -> "MaintenanceEnv":
    from maintgym.envs.adapters.single import MaintenanceEnv

    return MaintenanceEnv(*_settle(model, preset, reference_rate, fields), render_mode)


def make_vector_env(
    model: Any,
    num_envs: int = 1,
    preset: str | None = None,
    reference_rate: float | str | None = None,
    render_mode: str | None = None,
    max_episode_steps: int | None = None,
    autoreset_mode: Any = "NextStep",
    **fields: Any,
) -> "MaintenanceVectorEnv":
    from maintgym.envs.adapters.vector import MaintenanceVectorEnv

    model, rate = _settle(model, preset, reference_rate, fields)
    return MaintenanceVectorEnv(
        model, num_envs, rate, render_mode, max_episode_steps, autoreset_mode
    )
