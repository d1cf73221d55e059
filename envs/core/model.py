"""What every model is: frozen, validated fields, with their coding as observations and actions."""

from collections.abc import Callable, Mapping
from functools import cached_property
from types import SimpleNamespace
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from gymnasium import spaces
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from maintgym.envs import catalog
from maintgym.envs.core import features as coding
from maintgym.envs.core import masking
from maintgym.envs.core.features import Feature
from maintgym.envs.core.fields import plain
from maintgym.envs.core.views import View, grid_view
from maintgym.envs.engine import actions as action_rows
from maintgym.envs.engine.draws import compiled
from maintgym.envs.engine.kernels import kernels
from maintgym.envs.errors import InputError, unknown


@compiled
def _allow_all(p: Any, state: np.ndarray, action: np.ndarray) -> None:
    pass


class Model(BaseModel):
    """A maintenance problem. docs/own-model.md shows how to write one."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    presets: ClassVar[Mapping[str, Mapping[str, Any]]]
    """Named instances. The first is the default."""
    cost_kinds: ClassVar[tuple[str, ...]]
    operations: ClassVar[tuple[str, ...]] = ()
    """The legend of the policy picture."""
    learning: ClassVar[Mapping[str, Mapping[str, Any]]] = {}
    """For each algorithm, the settings that suit this model better than the general ones."""
    renewal: ClassVar[bool] = False
    """Whether the cost is a rate over cycles rather than a total over periods."""

    step: ClassVar[Callable[..., tuple[float, bool]]]
    """Compiled `(parameters, state, action, stream, costs) -> (elapsed, ended)`.

    It updates `state` in place, and writes what it charges into the zeroed `costs`.
    """
    nearest: ClassVar[Callable[..., None]] = staticmethod(_allow_all)
    """Compiled `(parameters, state, action)`: change `action` to the nearest allowed one.

    It may read only the visible part of the state. The masks follow from it.
    """

    def __init__(self, /, **fields: Any) -> None:
        for name in fields:
            if name not in type(self).model_fields:
                raise unknown(f"{type(self).__name__} field", name, type(self).model_fields)
            if (
                isinstance(fields[name], bool)
                and type(self).model_fields[name].annotation is not bool
            ):
                raise InputError(f"{name} cannot be true or false; give it a value.")
        try:
            super().__init__(**{name: plain(name, value) for name, value in fields.items()})
        except ValidationError as error:
            raise _explain(error) from None

    @classmethod
    def preset(cls, name: str | None = None, /, **fields: Any) -> Self:
        """A preset, with any fields changed."""
        name = next(iter(cls.presets)) if name is None else name
        if not isinstance(name, str) or name not in cls.presets:
            raise unknown("preset", name, cls.presets)
        return cls(**{**cls.presets[name], **fields})

    def replace(self, /, **fields: Any) -> Self:
        """A copy with some fields changed. Defaults that follow from them are worked out anew."""
        given = {name: getattr(self, name) for name in self.model_fields_set}
        return type(self)(**{**given, **fields})

    def to_dict(self) -> dict[str, Any]:
        """Every field as plain data, from which the class builds an equal model."""
        try:
            return self.model_dump(mode="json")
        except ValueError as error:
            raise InputError(str(error).rpartition("InputError: ")[2]) from None

    @classmethod
    def slug(cls) -> str:
        """The name on the command line, such as `lot-sizing`."""
        return catalog.slug(cls.__name__)

    # What a subclass supplies, beside the class variables.

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        """The visible fields. They are the first columns of the state; the rest are hidden."""
        raise NotImplementedError

    @cached_property
    def parameters(self) -> Any:
        """The named tuple of numbers and arrays that `step` reads."""
        raise NotImplementedError

    def action_space(self) -> spaces.Space:
        raise NotImplementedError

    def start(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """`count` opening states, one a row."""
        raise NotImplementedError

    @property
    def gamma(self) -> float:
        """The discount on each step's cost."""
        return 1.0

    @property
    def step_limit(self) -> int | None:
        """Where an episode that never ends is truncated."""
        return None

    def action(self, *args: Any, **decision: Any) -> np.ndarray:
        """The actions that stand for named decisions."""
        return np.asarray(decision["action"])

    def decision(self, actions: Any) -> SimpleNamespace:
        """The named decisions that actions stand for."""
        return SimpleNamespace(action=np.asarray(actions))

    def describe_action(self, action: Any) -> str:
        """One action as a command: "do PM and make 15"."""
        return self.operations[int(action)] if self.operations else f"take action {action}"

    def describe_state(self, observation: np.ndarray) -> str:
        """One observation in words. Periods count from 1 in text."""
        state = vars(self.read(observation))
        shown = {
            f.name: state[f.name] + (f.name == "period") for f in self.features if not f.derived
        }
        return ", ".join(
            f"{name.replace('_', ' ')} {' '.join(f'{v:.5g}' for v in np.ravel(value))}"
            for name, value in shown.items()
        )

    def views(self) -> list[View]:
        """Slices of the state space on which to draw a policy."""
        x, y = ((f.name, np.arange(0, f.high + (f.name != "period"))) for f in self.features[:2])
        return [grid_view(self.observe, "", x, y)]

    def shade(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """For the policy picture: each action's index in `operations`, and its amount."""
        return actions, None

    # What follows from that.

    @cached_property
    def _space(self) -> spaces.Space:
        """For internal use, since building a space takes longer than a step."""
        return self.action_space()

    def observation_space(self) -> spaces.Box:
        high = coding.encode(self.features, coding.scaling(self.features)[0])
        return spaces.Box(np.zeros_like(high), high)

    def read(self, observations: Any) -> SimpleNamespace:
        """The named state fields of one observation or a batch."""
        values = coding.decode(self.features, observations)
        return SimpleNamespace(**coding.split(self.features, values))

    def observe(self, **state: Any) -> np.ndarray:
        """The observations of named states: the inverse of `read`."""
        return coding.encode(self.features, coding.join(self.features, state))

    def allowed(self, observations: np.ndarray, actions: Any) -> np.ndarray:
        """A batch of actions as they are played: masked ones become the nearest allowed."""
        space = self._space
        rows = action_rows.to_rows(space, actions, len(observations))
        kernels(type(self)).correct(self.parameters, masking.visible(self, observations), rows)
        return action_rows.from_rows(space, rows)

    def masks(self, observations: np.ndarray) -> np.ndarray:
        """Which actions are allowed, for one observation or a batch."""
        masks = masking.masks(self, masking.visible(self, observations))
        return masks.reshape(*np.shape(observations)[:-1], masks.shape[1])

    # Cached arrays share `__dict__` with the fields, and must not be compared, copied or pickled.

    def _values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in type(self).model_fields}

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        return type(other) is type(self) and self._values() == other._values()

    def __hash__(self) -> int:
        return hash((type(self), *self._values().values()))

    def __getstate__(self) -> dict[Any, Any]:
        return {**super().__getstate__(), "__dict__": self._values()}

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        return self.replace(**(update or {}))


class PeriodModel(Model):
    """A model that steps through periods. Its first feature is `period`, counted from 0."""

    discount: Annotated[float, Field(gt=0, le=1, description="Discount factor a period")] = 1.0

    @property
    def gamma(self) -> float:
        return self.discount


def _explain(error: ValidationError) -> InputError:
    problems = [p for p in error.errors() if p["type"] != "default_factory_not_called"]
    lines = []
    for problem in problems[:5]:
        cause = problem.get("ctx", {}).get("error")
        if isinstance(cause, InputError) and not problem["loc"]:
            return cause
        where = "".join(f"[{k}]" if isinstance(k, int) else f".{k}" for k in problem["loc"])[1:]
        if problem["type"] == "missing":
            what = "is missing; give it a value"
        elif problem["type"] == "less_than_equal":
            what = f"should be at most {problem['ctx']['le']:g}, not {problem['input']!r:.60}"
        elif problem["type"] == "tuple_type":
            what = f"should be a list, not {problem['input']!r:.60}"
        else:
            what = str(
                cause or f"{problem['msg'].removeprefix('Input ')}, not {problem['input']!r:.60}"
            )
        lines.append(f"{where}: {what}" if where else what)
    return InputError(f"{error.title}: {'; '.join(lines).rstrip('.')}.")
