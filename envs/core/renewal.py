"""What the renewal models share: an action is an operation now, then a wait.

A cycle runs from a new machine to its renewal. A tick is the unit of discrete waits. A discrete
action is `operation * len(waits) + index of the wait`. A continuous one is two numbers from -1 to
1: the first has an equal band for each operation, and the second sets the wait.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from maintgym.envs.core.features import Feature
from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model
from maintgym.envs.engine.compiling import compiled
from maintgym.envs.engine.draws import uniform
from maintgym.envs.errors import InputError, TooLargeError, unknown

LEAVE = 0
"""The number of the operation that does nothing."""
MAX_WAITS = 2_000  # each is an action, and a row of the solver's tables
GAIN = 8
"""Observations usually run from 0 to this. On unscaled rewards, stock PPO moves its weights too
slowly to find a threshold within inputs that run from 0 to 1."""

ActionKind = Annotated[
    Literal["discrete", "continuous"],
    Field(description='"discrete", or "continuous" for unrounded waits'),
]
DiscountRate = Annotated[
    float, Field(ge=0, description="The continuous rate of discounting, for one unit of time")
]


class WaitCoding(NamedTuple):
    """How actions stand for operations and waits."""

    waits: np.ndarray
    """The waits that discrete actions choose from."""
    operations: int
    """How many operations there are."""
    shortest: float
    longest: float
    """The range of a continuous action's wait."""
    first_wait: int
    """The wait, by index, for a first action that has none of its own."""


@compiled
def decode(coding: WaitCoding, action: np.ndarray) -> tuple[Any, Any]:
    """Return the operation and the wait of one action, which has one entry if it is discrete.

    Called from Python, it also takes a batch, with an action in each column.
    """
    if len(action) == 1:
        operation = np.int64(action[0] / len(coding.waits))
        wait_index = np.int64(action[0]) - operation * len(coding.waits)
        return operation, coding.waits[wait_index]

    band = np.int64((action[0] + 1) / 2 * coding.operations)
    operation = np.minimum(band, coding.operations - 1)
    share = (np.minimum(action[1], 1.0) + 1) / 2
    # The share is squared, so that short waits are finely spaced.
    return operation, coding.shortest + (coding.longest - coding.shortest) * share**2


@compiled
def leave_instead(coding: WaitCoding, action: np.ndarray) -> None:
    """Keep an action's wait, and make its operation `leave`."""
    if len(action) == 2:
        action[0] = -1  # the lowest band of a continuous action
    else:
        operation, _ = decode(coding, action)
        action[0] -= operation * len(coding.waits)
        # The last operation is listed without a wait, so it is given one.
        action[0] += (operation == coding.operations - 1) * coding.first_wait


@compiled
def time_to_cut(discount_rate: float, stream: np.ndarray) -> float:
    """Draw the time from now until discounting ends the cycle. Without it, draw nothing."""
    return -math.log(uniform(stream)) / discount_rate if discount_rate > 0 else math.inf


class RenewalModel(Model):
    """A model whose episode is one cycle, and whose cost is a long-run rate.

    With a `discount_rate` r, the cycle is also cut, at no cost, at an exponential time of rate r.
    What falls at time t is then paid with probability exp(-r t), and E[cost] / E[length] is r times
    the present value of all cycles to come.

    Discrete actions list every wait under each operation in turn. The last operation always ends
    the cycle, so it is listed once.
    """

    if TYPE_CHECKING:  # Subclasses declare these last, since their defaults follow from the rest.
        tick: float
        max_interval: float
        actions: ActionKind
        discount_rate: float

    @property
    def operation_names(self) -> tuple[str, ...]:
        """What may be done at a decision, in the order of their numbers."""
        raise NotImplementedError

    @property
    def last_operation(self) -> int:
        """The number of the operation that always ends the cycle."""
        return len(self.operation_names) - 1

    @model_validator(mode="after")
    def _check_waits(self) -> Self:
        if self.max_interval < self.tick:
            raise ValueError(
                f"max_interval ({self.max_interval:g}) is shorter than tick ({self.tick:g}); "
                "raise the one or lower the other"
            )
        _ = self.waits  # so that too many of them are refused now
        return self

    @property
    def continuous(self) -> bool:
        """Whether waits are unrounded."""
        return self.actions == "continuous"

    def present_value(self, cost: float) -> float:
        """Find what a new machine and all its successors will cost, discounted to today.

        Args:
            cost: A cost per unit of time, as `solve`, `evaluate` and `simulate` give it.

        Returns:
            `cost` over `discount_rate`.

        Raises:
            InputError: `discount_rate` is 0.
        """
        if not self.discount_rate:
            raise InputError("A present value needs a discount_rate above 0. Set one.")
        return cost / self.discount_rate

    @property
    def shortest_wait(self) -> float:
        """The least wait of a continuous action, and of a rule. It stands for no wait at all."""
        return self.tick / 1000

    @property
    def ticks(self) -> int:
        """How many ticks fit into the longest wait."""
        # The margin keeps rounding from losing a tick.
        return int(self.max_interval / self.tick + 1e-9)

    @cached_property
    def waits(self) -> np.ndarray:
        """The discrete waits. Where waiting again is free, doubling lengths reach any age."""
        return self.tick * 2.0 ** np.arange(self.ticks.bit_length())

    def _every_wait(self) -> np.ndarray:
        """Return every whole number of ticks, as the `waits` of a model where deciding costs."""
        if self.ticks > MAX_WAITS:
            raise TooLargeError(
                f"max_interval / tick gives {self.ticks:,} waits; the limit is {MAX_WAITS:,}. "
                "Raise tick or lower max_interval."
            )
        return self.tick * np.arange(1.0, self.ticks + 1)

    @cached_property
    def _coding(self) -> WaitCoding:
        """What compiled code needs in order to read an action."""
        return WaitCoding(
            waits=self.waits,
            operations=len(self.operation_names),
            shortest=self.shortest_wait,
            longest=self.max_interval,
            first_wait=self._first_wait,
        )

    @property
    def _first_wait(self) -> int:
        """The wait, by index, for a first action that has none of its own."""
        return 0

    def _age_feature(self, name: str, high: float, usual: float) -> Feature:
        """Return the feature for an age that reaches `high`, with room for one more wait."""
        rounded_up = self.tick * math.ceil(high / self.tick + 1)
        longest_wait = self.max_interval // self.tick * self.tick
        return Feature(
            name,
            high=rounded_up + longest_wait,
            usual=usual,
            grain=self.tick,
            whole=not self.continuous,
            gain=GAIN,
        )

    def action_space(self) -> spaces.Space:
        if self.continuous:
            return spaces.Box(-1, 1, (2,), np.float32)
        return spaces.Discrete(self.last_operation * len(self.waits) + 1)

    def action(self, operation: ArrayLike = "leave", wait: ArrayLike = math.inf) -> np.ndarray:
        """Turn decisions into actions.

        Discrete actions list each operation with each wait, in that order. The last operation
        always ends the cycle, so it is listed once. In the age model's preset, actions 0 to 5 leave
        the machine for 1, 2, 4, 8, 16 and 32 ticks, 6 to 11 attempt PM with the same waits, and 12
        forces it.

        A continuous action is two numbers from -1 to 1. The first one's range is cut into equal
        bands, one for each operation. The second sets the wait, from a thousandth of `tick` at -1
        to `max_interval` at 1. It is squared on the way, so 0 gives a quarter of `max_interval`.

        A cycle must open with a wait, so at the start any operation is played as `leave`. The last
        discrete action has no wait of its own. There it gets one tick, or in the three-state model
        the longest wait within a quarter of `max_interval`.

        Args:
            operation: One of `operation_names`, or its number; or an array of either.
            wait: The time until the next decision, which is cut to the longest there is. A discrete
                one is rounded to ticks, then down to a listed length, so that asking again for the
                rest never overshoots.

        Returns:
            An action for each decision.

        Raises:
            InputError: An operation is unknown, or a wait is NaN.
        """
        names = list(self.operation_names)
        operation, wait = np.broadcast_arrays(operation, np.asarray(wait, float))
        if np.isnan(wait).any():
            raise InputError("wait must be a number, not NaN.")
        if operation.dtype.kind == "U":
            operation = _operation_numbers(operation, names)

        if self.continuous:
            span = self.max_interval - self.shortest_wait
            share = np.sqrt(np.clip((wait - self.shortest_wait) / span, 0, 1))
            middle_of_band = (2 * operation + 1) / len(names) - 1
            return np.stack([middle_of_band, 2 * share - 1], axis=-1).astype(np.float32)

        # The listed waits are whole ticks, so adding half of one rounds to the nearest.
        index = np.searchsorted(self.waits, wait + self.tick * (0.5 + 1e-9)).clip(1) - 1
        is_last = operation == len(names) - 1
        return operation * len(self.waits) + np.where(is_last, 0, index)

    def decode(self, actions: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return the operations, by number, and the waits of a batch of `actions`."""
        if self.continuous:
            return decode(self._coding, np.moveaxis(np.asarray(actions, float).clip(-1, 1), -1, 0))
        return decode(self._coding, np.asarray(actions)[None])

    def decision(self, actions: ArrayLike) -> SimpleNamespace:
        """Return the `operation`, by name, and the `wait` that each of `actions` stands for."""
        operation, wait = self.decode(actions)
        return SimpleNamespace(operation=np.array(list(self.operation_names))[operation], wait=wait)


def _operation_numbers(operations: np.ndarray, names: list[str]) -> np.ndarray:
    """Return each operation's place among `names`. Refuse one that is not there."""
    matches = operations[..., None] == np.array(names)
    is_known = matches.any(axis=-1)
    if not is_known.all():
        raise unknown("operation", str(operations[~is_known][0]), names)
    return matches.argmax(axis=-1)


def derived(description: str, default: Callable[[SimpleNamespace], float]) -> Any:
    """Return a field whose `default` is worked out from the fields declared before it."""

    def factory(fields: PlainData) -> float:
        try:
            return default(SimpleNamespace(**fields))
        except AttributeError:  # a field is missing, which validation reports by name
            return math.nan

    return Field(default_factory=factory, description=description)


def round_tick(length: float) -> float:
    """Round a length to the nearest, by ratio, of 1, 2 and 5 times a power of ten."""
    power = math.floor(math.log10(length))
    choices = [float(f"{digit}e{power}") for digit in (1, 2, 5, 10)]
    return min(choices, key=lambda choice: abs(math.log(choice / length)))


def default_tick(life: float, critical_age: float, width: float) -> float:
    """Return a fiftieth of the mean `life` as a tick, or less where the optimum needs it.

    Near `critical_age` the expected loss reaches the cost of PM, and it grows e-fold over `width`.
    Missing the best age by d then costs about d^2 / (2 * critical_age * width) of the optimum, and
    a tick of sqrt(critical_age * width) / 20 keeps that near 0.1% for a miss of a whole tick. Below
    a five-thousandth of the life, episodes and tables would grow too long.
    """
    fine_enough = min(life / 50, math.sqrt(critical_age * width) / 20)
    return round_tick(max(fine_enough, life / 5000))


def default_max_interval(life: float, tick: float) -> float:
    """Return whole ticks up to just over a `life`, so that one wait can reach any usual age."""
    ticks = max(1, math.floor(1.05 * life / tick + 1e-9))
    return float(f"{ticks * tick:.12g}")  # so that 3 ticks of 0.1 are 0.3
