"""Gymnasium ids, and the entry points behind them."""

from __future__ import annotations

import inspect
import math
from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from maintgym.envs import catalog
from maintgym.envs.catalog import METADATA
from maintgym.envs.core.names import slug
from maintgym.envs.errors import InputError, require_extra, unknown

if TYPE_CHECKING:
    from maintgym.envs.adapters.base import Extras, Rates
    from maintgym.envs.adapters.parallel import MaintenanceParallelEnv
    from maintgym.envs.adapters.single import MaintenanceEnv
    from maintgym.envs.adapters.vector import MaintenanceVectorEnv
    from maintgym.envs.core.model import Model
    from maintgym.envs.lookup import EnvLike


class UnknownKeywordError(InputError, TypeError):
    """Libraries probe `gym.make` with keywords of their own, and expect Python's usual error."""


def register(model_class: type[Model]) -> str:
    """Make a model of your own known to `gym.make`, `gym.make_vec` and `agents.load`.

    Args:
        model_class: A subclass of `envs.PeriodModel`. Registering a name again replaces it.

    Returns:
        Its Gymnasium id, which follows from the class's name.

    Raises:
        InputError: The class has the name of a built-in model; or it is a plain environment, which
            `tabulate` takes.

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
    """Register an id for each built-in model, for tables and for suites. No model is imported."""
    for name in (*catalog.BUILT_IN, catalog.TABULAR, "Suite"):
        _register_id(name)


def _register_id(name: str) -> str:
    """Register the model class of this `name`, in place of any earlier one. Return its id."""
    env_id = f"maintgym/{name}-v0"
    gym.registry.pop(env_id, None)
    gym.register(  # stored specs name these entry points, so they must never move
        env_id,
        entry_point=f"{__name__}:make_env",
        vector_entry_point=f"{__name__}:make_vector_env",
        kwargs={"model": slug(name)},
    )
    return env_id


def unregistered_spec(name: str, keywords: dict[str, Any]) -> gym.envs.registration.EnvSpec:
    """Return a spec that makes an environment from `keywords`, under an id of its own.

    A registered id would stand for its default preset, and a user's model may have none.
    """
    shared = gym.spec("maintgym/Suite-v0")  # for the entry points, which all our ids share
    return replace(shared, id=f"maintgym/{name}-v0", kwargs=keywords)


# The entry points. They import their work when they are called, so that registering is quick.


def make_env(
    model: str | Model,
    preset: str | None = None,
    reference_rate: float | str | None = None,
    render_mode: str | None = None,
    *,
    regret: bool = False,
    action_mask: bool = False,
    **fields: object,
) -> MaintenanceEnv:
    """Make one environment from the keywords of `gym.make`.

    `fields` holds the model's fields, and may also hold `reveal`, `scenario` or `suite`.
    """
    from maintgym.envs.adapters.single import MaintenanceEnv
    from maintgym.envs.adapters.translated import MaintenanceEnvInOwnSpaces

    model, fields = _rebuilt(model, fields)
    reveal = _pop_reveal(model, fields)
    model = _model(model, preset, fields)
    rate = _reference_rate(model, reference_rate)
    extras = _extras(model, regret, action_mask, reveal)
    env_class = MaintenanceEnvInOwnSpaces if model.declared.interface else MaintenanceEnv
    return env_class(model, rate, render_mode, extras)


# `gym.make` reads this, and then serves the render modes that end in _list by itself.
vars(make_env)["metadata"] = METADATA


def make_vector_env(
    model: str | Model,
    num_envs: int = 1,
    preset: str | None = None,
    reference_rate: float | str | None = None,
    render_mode: str | None = None,
    max_episode_steps: int | None = None,
    autoreset_mode: gym.vector.AutoresetMode | str = "NextStep",
    *,
    regret: bool = False,
    action_mask: bool = False,
    **fields: object,
) -> MaintenanceVectorEnv:
    """Make a vector environment from the keywords of `gym.make_vec`.

    `fields` holds the model's fields, and may also hold `reveal`, `scenario` or `suite`.
    """
    from maintgym.envs.adapters.translated import MaintenanceVectorEnvInOwnSpaces
    from maintgym.envs.adapters.vector import MaintenanceVectorEnv

    model, fields = _rebuilt(model, fields)
    reveal = _pop_reveal(model, fields)
    model = _model(model, preset, fields)
    rate = _reference_rate(model, reference_rate)
    extras = _extras(model, regret, action_mask, reveal)
    has_interface = model.declared.interface is not None
    env_class = MaintenanceVectorEnvInOwnSpaces if has_interface else MaintenanceVectorEnv
    return env_class(model, num_envs, rate, render_mode, max_episode_steps, autoreset_mode, extras)


def parallel_env(name: EnvLike, **fields: object) -> MaintenanceParallelEnv:
    """Make a PettingZoo `ParallelEnv`, with an agent for each component or machine.

    The agents are `component_0` or `machine_0`, and so on. Each observes the period, if there is a
    horizon, and its own fields. All get the whole system's reward, and `state()` is the
    central observation. Any function that takes a policy also takes a dictionary of theirs.

    In such a dictionary, a member that was solved or trained on a model of one component must have
    the same periods and number of states. An SB3 model whose actions are those of one agent is
    shared by all, as SuperSuit's vectors train it. If those have `num_cpus` above 1, score the
    model on the PettingZoo environment, since their workers cannot be looked into.

    Args:
        name: `k-out-of-n`, `crack-growth` or `fleet`, such a model, or a scenario's path.
        **fields: As for `gym.make`: `preset`, `render_mode`, `regret`, `reveal`, and the model's
            fields.

    Returns:
        The environment.

    Raises:
        InputError: The model has only one machine, or a field is unknown or out of range.
        ImportError: The extra `[multiagent]` is not installed.

    Example:
        >>> import maintgym
        >>> env = maintgym.parallel_env("k-out-of-n", preset="2-of-3")
        >>> observations, infos = env.reset(seed=0)
        >>> env.agents, observations["component_0"].shape
        (['component_0', 'component_1', 'component_2'], (3,))
    """
    require_extra("multiagent", "parallel_env")
    from maintgym.envs.adapters.parallel import MaintenanceParallelEnv
    from maintgym.envs.lookup import model_of
    from maintgym.envs.suites.suite import require_single

    if fields.get("action_mask"):
        raise InputError("action_mask is not needed here: every agent may take any of its actions.")
    # A model's name is passed on as it is, since only a name can be combined with a preset.
    model = str(name) if _is_model_name(name) else require_single(model_of(name), "parallel_env")
    keywords: dict[str, Any] = fields
    return MaintenanceParallelEnv(make_env(model, **keywords))


def _is_model_name(env: EnvLike) -> bool:
    """Return whether `env` is text that names no file, `MODULE:CLASS` or split of a suite."""
    if not isinstance(env, str):
        return False
    return not (Path(env).suffix or catalog.is_reference(env) or "@" in env)


# From the keywords to the parts of an environment.


def _rebuilt(model: Any, fields: dict[str, Any]) -> tuple[str | Model, dict[str, Any]]:
    """Build any model or suite among the keywords that a stored spec has as plain data."""
    from maintgym.envs.adapters.specs import from_plain, is_plain_model

    def rebuilt(value: Any) -> Any:
        return from_plain(value) if is_plain_model(value) else value

    return rebuilt(model), {name: rebuilt(value) for name, value in fields.items()}


def _model(model: str | Model, preset: str | None, fields: dict[str, Any]) -> Model:
    """Return the model that the keywords of `gym.make` ask for."""
    from maintgym.envs.lookup import model_of
    from maintgym.envs.suites.suite import Suite, class_named

    if isinstance(model, str) and class_named(model) is Suite:
        return _suite(preset, fields)

    if "scenario" in fields:
        expected_class = catalog.find(str(model))
        model = model_of(fields.pop("scenario"))
        if not isinstance(model, expected_class):
            raise InputError(
                f"scenario is for {model.slug()}; use maintgym/{type(model).__name__}-v0."
            )

    if isinstance(model, str):
        model_class = catalog.find(model)
        _check_keywords(model_class, fields)
        return model_class.preset(preset, **fields)

    given = model_of(model)
    _check_keywords(type(given), fields)
    if preset is not None:
        raise InputError("preset cannot be combined with a scenario or a model; give one of them.")
    return given.replace(**fields)


def _suite(preset: str | None, fields: dict[str, Any]) -> Model:
    """Return the suite that the keyword `suite` names or lists, with the other `fields` set."""
    from maintgym.envs.lookup import model_of
    from maintgym.envs.suites.suite import Suite, member_class

    given = fields.pop("suite", "lot-sizing@train")
    if preset is not None:
        raise InputError('A suite has no presets. Name it instead: suite="lot-sizing@test".')
    suite: Any = model_of(given) if isinstance(given, str) else given
    if not isinstance(suite, Suite):
        suite = Suite(suite, context=fields.get("context", True))
    _check_keywords(member_class(suite), fields.keys() - {"context"})
    return suite.replace(**fields)


def _check_keywords(model_class: type[Model], names: Iterable[str]) -> None:
    """Refuse any of the `names` that is no field of the model."""
    # A class with a constructor of its own may take a field under another name.
    known = [*model_class.model_fields, *inspect.signature(model_class).parameters]
    for name in names:
        if name not in known:
            advice = unknown(f"{model_class.__name__} field", name, dict.fromkeys(known))
            raise UnknownKeywordError(f"make got an unexpected keyword argument {name!r}. {advice}")


def _reference_rate(model: Model, given: object) -> Rates:
    """Return the reward for a unit of time. For a cost rate it is by default the optimal rate.

    In a suite that is each member's own, since one rate for all would reward another policy.
    """
    if not model.declared.criterion.per_time:
        if given is not None:
            raise InputError(f"reference_rate is for the renewal models; {model.slug()} has none.")
        return 0.0
    if isinstance(given, Real) and math.isfinite(given):
        return float(given)
    wants_optimal = given is None or (isinstance(given, str) and given == "optimal")
    if not wants_optimal:
        raise InputError(
            f'reference_rate must be a finite number or, in gym.make, "optimal"; not {given!r}.'
        )

    from maintgym.envs.suites.suite import Suite
    from maintgym.exact.capabilities import Capabilities
    from maintgym.exact.lookup import solver_for
    from maintgym.exact.values import MemberRates

    solver = solver_for(model)
    if Capabilities.OPTIMUM not in solver.capabilities:
        raise InputError(f"reference_rate needs a number here. {solver.refusal()}")
    return MemberRates(model) if isinstance(model, Suite) else solver.unlimited.solution.cost


def _pop_reveal(model: str | Model, fields: dict[str, Any]) -> object:
    """Take the keyword `reveal` out of `fields`, unless it names a field of a user's own model."""
    from maintgym.envs.lookup import model_of
    from maintgym.envs.suites.suite import class_named

    model_class = class_named(model) if isinstance(model, str) else type(model_of(model))
    if "reveal" in model_class.model_fields:
        return False
    return fields.pop("reveal", False)


def _extras(model: Model, regret: object, action_mask: object, reveal: object) -> Extras:
    """Check the flags that add to `info`, and prepare the optimal values if `regret` is set."""
    from maintgym.envs.adapters.base import Extras

    flags = {"regret": regret, "action_mask": action_mask, "reveal": reveal}
    for name, flag in flags.items():
        if flag not in (True, False):
            raise InputError(f"{name} must be True or False, not {flag!r}.")

    regrets = None
    if regret:
        from maintgym.exact.values import OptimalValues

        regrets = OptimalValues(model).prepared().regrets
    return Extras(regrets=regrets, action_mask=bool(action_mask), reveal=bool(reveal))
