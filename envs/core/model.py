"""What every model is: frozen, validated fields, with their coding as observations and actions."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from types import SimpleNamespace
from typing import Annotated, Any, ClassVar, Self, TypeVar

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from maintgym.envs.core import features as coding
from maintgym.envs.core import names
from maintgym.envs.core.declaration import Components, Declaration, TotalCost
from maintgym.envs.core.documenting import Documented, with_fields
from maintgym.envs.core.features import Feature
from maintgym.envs.core.fields import PlainData, hashable, input_error, plain
from maintgym.envs.engine.compiling import compiled
from maintgym.envs.engine.kernels import (
    Kernels,
    Nearest,
    Parameters,
    Step,
    bound_kernels,
    compiled_loops,
)
from maintgym.envs.errors import InputError, unknown

M = TypeVar("M", bound="Model")


@compiled
def _allow_all(p: Parameters, state: np.ndarray, action: np.ndarray) -> None:
    """Leave every action as it is. This is the `nearest` of a model that masks nothing."""


class Model(BaseModel, metaclass=Documented):
    """A maintenance problem: frozen, validated fields, and the dynamics that read them.

    Make one with `preset`, or by giving a model's class all its fields as keywords. To write a
    model of your own, subclass `PeriodModel`.

    Raises:
        InputError: A field is unknown, missing or out of range.

    Example:
        >>> from maintgym import envs
        >>> model = envs.LotSizing.preset("hard").replace(setup_cost=50)
        >>> isinstance(model, envs.Model), model.setup_cost
        (True, 50.0)
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    presets: ClassVar[Mapping[str, Mapping[str, object]]]
    """Named instances. The first is the default."""
    cost_kinds: ClassVar[tuple[str, ...]]
    operations: ClassVar[tuple[str, ...]] = ()
    """A label for each `Discrete` action, such as "order a spare"."""

    step: ClassVar[Step]
    """Compiled `(parameters, state, action, stream, costs) -> (elapsed, ended)`.

    It updates `state` in place, and writes what it charges into the zeroed `costs`.
    """
    nearest: ClassVar[Nearest] = staticmethod(_allow_all)
    """Compiled `(parameters, state, action)`: change `action` to the nearest allowed one.

    It may read only the visible part of the state. The masks follow from it.
    """

    def __init__(self, /, **fields: object) -> None:
        known = type(self).model_fields
        for name, value in fields.items():
            if name == "max_failures" and name not in known:
                raise InputError(
                    f"max_failures needs a model with a known optimum and a count of failures, and "
                    f"{type(self).__name__} lacks one of those. Leave it out."
                )
            if name not in known:
                raise unknown(f"{type(self).__name__} field", name, known)
            if isinstance(value, bool) and known[name].annotation is not bool:
                raise InputError(f"{name} cannot be true or false; give it a value.")
        try:
            super().__init__(**{name: plain(name, value) for name, value in fields.items()})
        except ValidationError as error:
            raise input_error(error) from None

    @classmethod
    def __pydantic_init_subclass__(cls, **options: object) -> None:
        """List a subclass's fields in its docstring, unless it lists its arguments itself."""
        if "Args:" not in (cls.__doc__ or ""):
            cls.__doc__ = with_fields(cls.__doc__ or f"{cls.__name__}.", cls.model_fields)

    @classmethod
    def preset(cls, name: str | None = None, /, **fields: object) -> Self:
        """Make a named instance.

        Args:
            name: A key of `presets`; by default the first.
            **fields: Values that take the place of the preset's.

        Returns:
            The model.

        Raises:
            InputError: The preset or a field is unknown, or a value is out of range.
        """
        name = next(iter(cls.presets)) if name is None else name
        if not isinstance(name, str) or name not in cls.presets:
            raise unknown("preset", name, cls.presets)
        return cls(**cls._merged(cls.presets[name], fields))

    def replace(self, /, **fields: object) -> Self:
        """Copy the model, with some fields changed.

        Args:
            **fields: The new values. Defaults that follow from them are worked out anew.

        Returns:
            The copy.

        Raises:
            InputError: A field is unknown, or a value is out of range.
        """
        given = {name: getattr(self, name) for name in self.model_fields_set}
        return with_source(type(self)(**self._merged(given, fields)), source_of(self))

    def to_dict(self) -> PlainData:
        """Return every field as plain data, from which the class builds an equal model.

        Raises:
            InputError: A field holds a SciPy distribution of your own class.
        """
        try:
            return self.model_dump(mode="json")
        except ValueError as error:
            raise InputError(str(error).rpartition("InputError: ")[2]) from None

    @classmethod
    def slug(cls) -> str:
        """Return the name on the command line, such as `lot-sizing`."""
        return names.slug(cls.__name__)

    # What a subclass supplies, beside the class variables.

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        """The visible fields. They are the first columns of the state; the rest are hidden."""
        raise NotImplementedError

    @cached_property
    def parameters(self) -> Parameters:
        """The named tuple of numbers and arrays that `step` reads."""
        raise NotImplementedError

    @cached_property
    def declared(self) -> Declaration:
        """Its criterion, horizon and components."""
        return Declaration(TotalCost(self.gamma))

    def action_space(self) -> spaces.Space:
        """Return a new `Discrete`, `MultiDiscrete`, `MultiBinary` or `Box` of the actions."""
        raise NotImplementedError

    def start(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw `count` initial states with `rng`: a row for each, hidden columns included."""
        raise NotImplementedError

    def complete_state(self, state: SimpleNamespace) -> None:
        """Fill in the derived fields of a batch of chosen `state`s; raise if one cannot occur."""

    def draw_hidden(self, rng: np.random.Generator, state: SimpleNamespace) -> np.ndarray:
        """Draw the hidden columns with `rng`, from their law given each visible `state`."""
        count = len(getattr(state, self.features[0].name))
        return np.zeros((count, 0))

    @property
    def gamma(self) -> float:
        """The discount on each step's cost."""
        return 1.0

    @property
    def step_limit(self) -> int | None:
        """Where an episode that never ends is truncated."""
        return None

    def action(self, *args: Any, **decision: Any) -> np.ndarray:
        """Return the actions for a named `decision`. By default it is the action: `action=2`."""
        given = [*args, *decision.values()]
        if len(given) != 1 or decision.keys() - {"action"}:
            raise InputError(
                f"The actions of {type(self).__name__} have no named parts. Give one action or a "
                "batch, as in model.action(2) or model.action([1, 0, 2])."
            )
        return np.asarray(given[0])

    def decision(self, actions: ArrayLike) -> SimpleNamespace:
        """Return the named decisions that one action or a batch of `actions` stand for."""
        return SimpleNamespace(action=np.asarray(actions))

    # What follows from that.

    def observation_space(self) -> spaces.Box:
        """Return a new `Box` of the observations."""
        return _box_of(self.features)

    def read(self, observations: ArrayLike) -> SimpleNamespace:
        """Turn observations into named state fields.

        Args:
            observations: One observation, or a batch of them in rows.

        Returns:
            An attribute for each of `features`, in the model's own units. Counts are integers.

        Raises:
            InputError: The observations have another number of columns.
        """
        values = coding.decode(self.features, observations)
        return SimpleNamespace(**coding.split(self.features, values))

    def observe(self, **state: ArrayLike) -> np.ndarray:
        """Turn named state fields into observations: the inverse of `read`.

        Args:
            **state: Numbers or arrays, which broadcast together. A field left out is 0.

        Returns:
            The observations, along a last axis.

        Raises:
            InputError: A field is unknown, or a vector has the wrong length.
        """
        return coding.encode(self.features, coding.join(self.features, state))

    def allowed(self, observations: np.ndarray, actions: ArrayLike) -> np.ndarray:
        """Find what a batch of actions is played as.

        Args:
            observations: A batch of observations, in rows.
            actions: One action for each.

        Returns:
            The actions, with each masked one changed to the nearest that is allowed.

        Raises:
            InputError: An action is outside the action space.
        """
        return self.kernels.nearest(coding.state_rows(self.features, observations), actions)

    def masks(self, observations: np.ndarray) -> np.ndarray:
        """Find which actions are allowed.

        Args:
            observations: One observation, or a batch of them in rows.

        Returns:
            A flag for each `Discrete` action, along a last axis. In other spaces nothing is
            masked, and the flags are laid out as sb3-contrib wants them.
        """
        masks = self.kernels.masks(coding.state_rows(self.features, observations))
        return masks.reshape(*np.shape(observations)[:-1], masks.shape[1])

    @cached_property
    def kernels(self) -> Kernels:
        """Its `step` and `nearest`, compiled to work on a batch."""
        kinds = len(self.cost_kinds)
        loops = compiled_loops(type(self).step, type(self).nearest, kinds)
        return bound_kernels(loops, self.parameters, self.action_space())

    @classmethod
    def _merged(cls, base: Mapping[str, object], changes: Mapping[str, object]) -> PlainData:
        """Return the fields of a preset or a model, with the caller's `changes` in their place."""
        return {**base, **changes}

    # Cached arrays share `__dict__` with the fields, and must not be compared, copied or pickled.

    def _values(self) -> dict[str, object]:
        """Return the fields by name, without anything that is cached."""
        return {name: getattr(self, name) for name in type(self).model_fields}

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        return type(other) is type(self) and self._values() == other._values()

    def __hash__(self) -> int:
        return hash((type(self), *map(hashable, self._values().values())))

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "__dict__": self._values()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. Fields that were added since it was made take their defaults."""
        fields = type(self).model_fields.items()
        values = {name: state["__dict__"].get(name, field.default) for name, field in fields}
        super().__setstate__({**state, "__dict__": values})

    def __deepcopy__(self, memo: object = None) -> Self:
        return self  # it is frozen

    def model_copy(self, *, update: Mapping[str, object] | None = None, deep: bool = False) -> Self:
        return self.replace(**(update or {}))


class PeriodModel(Model):
    """A model that steps through periods. Subclass it for a model of your own.

    The subclass declares its fields as pydantic does, and supplies `presets`, `cost_kinds`, `step`,
    `parameters`, `features`, `action_space` and `start`. Its first feature is `period`, counted
    from 0, whose `high` is the horizon.

    Raises:
        InputError: A field is unknown, missing or out of range.

    Example:
        >>> import gymnasium as gym, numpy as np
        >>> import maintgym
        >>> from maintgym import envs
        >>> @envs.compiled
        ... def step(p, state, action, stream, costs):
        ...     costs[0] = 1 if action[0] else 10 * (envs.uniform(stream) < p[0])
        ...     state[0] += 1
        ...     return 1.0, state[0] == 12
        >>> class Lamp(envs.PeriodModel):
        ...     risk: float = 0.2
        ...     presets, cost_kinds, step = {"usual": {}}, ("bulbs",), staticmethod(step)
        ...     parameters = property(lambda self: (self.risk,))
        ...     features = property(lambda self: (envs.Feature("period", 12),))
        ...     def action_space(self):
        ...         return gym.spaces.Discrete(2)
        ...     def start(self, rng, count):
        ...         return np.zeros((count, 1))
        >>> maintgym.simulate(Lamp(), lambda seen: np.ones(len(seen), int), episodes=100).cost
        12.0
    """

    discount: Annotated[float, Field(gt=0, le=1, description="Discount factor a period")] = 1.0

    @property
    def gamma(self) -> float:
        """The discount on each step's cost."""
        return self.discount

    @cached_property
    def declared(self) -> Declaration:
        """Its criterion, and as its horizon the `high` of the feature `period`."""
        highs = (int(feature.high) for feature in self.features if feature.name == "period")
        return Declaration(TotalCost(self.gamma), next(highs, None))


def _box_of(features: tuple[Feature, ...]) -> spaces.Box:
    columns = coding.columns(features)
    ends = np.array([(feature.low, max(feature.high, feature.grain)) for feature in columns])
    low, high = coding.encode(features, ends.T)
    return spaces.Box(low, high)


def row_space(model: Model) -> spaces.Box:
    """Return the space of observations as the engine has them, whatever interface users see."""
    return _box_of(model.features) if model.declared.interface else model.observation_space()


def known_features(model: Model) -> tuple[Feature, ...]:
    """Return all that the optimum knows of the state: the features, then any unobserved ones."""
    return (*model.features, *model.declared.unobserved)


def changed(model: M, changes: Mapping[str, object]) -> M:
    """Copy a model as `replace` does. A name may reach into a distribution: `lifetime.scale`."""
    fields: dict[str, object] = {}
    for name, value in changes.items():
        field, _, parameter = name.partition(".")
        if not parameter:
            fields[field] = value
            continue

        # An earlier change may have set another parameter of the same distribution.
        law = fields.get(field, getattr(model, field, None))
        if law and hasattr(law, "to_dict"):
            law = law.to_dict()
        if not isinstance(law, dict):
            raise InputError(f"{field} is not a distribution, so {name} cannot be set.")
        fields[field] = {**law, parameter: value}
    return model.replace(**fields) if fields else model


def components_of(model: Model) -> Components:
    """Return the parts of a model that can each be an agent. Refuse a model that has none."""
    if model.declared.components is None:
        raise InputError(f"{model.slug()} has only one agent. Use fleet or k-out-of-n for several.")
    return model.declared.components


def with_source(model: M, source: object) -> M:
    """Note where a new model came from. That is no part of the problem, but `replace` keeps it."""
    vars(model)["_source"] = source
    return model


def source_of(model: Model) -> object:
    """Return what `with_source` noted of where a model came from, or None."""
    return vars(model).get("_source")


def counts_failures(model: Model) -> bool:
    """Return whether a model's steps report their failures. A user's own `step` does not."""
    return model.declared.counts_failures and model.kernels.loops.counts_failures


def masks_nothing(model_class: type[Model]) -> bool:
    """Return whether a class allows every action in every state."""
    return model_class.nearest is _allow_all
