"""The fields of a fleet that shares crews, and their coding."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from types import SimpleNamespace
from typing import Annotated, Any, Literal, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from maintgym.envs.core import labels
from maintgym.envs.core.chosen import require
from maintgym.envs.core.declaration import Components, Declaration, TotalCost
from maintgym.envs.core.features import Feature
from maintgym.envs.core.fields import (
    MAX_PERIODS,
    Cost,
    Count,
    Matrix,
    MaxFailures,
    WearChain,
    dealt_out,
    normalised,
    one_or_many,
    wear_chain,
)
from maintgym.envs.core.labels import Lane, NamedStep, Track
from maintgym.envs.core.model import PeriodModel
from maintgym.envs.engine.draws import aliases
from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.models.fleet import dynamics

MAX_MACHINES = 2_000
MAX_CHAIN_ENTRIES = 10_000_000

# How deeply one machine's value of each field is nested. A deeper value lists several machines.
_DEPTHS = {"transitions": 2, "running_cost": 1, "pm_cost": 0, "repair_cost": 0, "initial_state": 0}

# `wear_chain` takes the number of states, and the probabilities of rising by 0, 1, 2 and so on.
_SMALL = {
    "machines": 4,
    "periods": 20,
    "transitions": wear_chain(5, (0.68, 0.24, 0.06, 0.02)),
    "running_cost": [0, 4, 12, 30, 120],
    "pm_cost": 40,
    "repair_cost": 150,
    "crews": 2,
    "setup_cost": 60,
}

# Two kinds in turn: a cheap machine that wears fast, and a critical one that wears slowly.
_MIXED = {
    **_SMALL,
    "transitions": [
        wear_chain(5, (0.55, 0.33, 0.09, 0.03)),
        wear_chain(5, (0.78, 0.16, 0.04, 0.02)),
    ],
    "running_cost": [[0, 2, 5, 10, 45], [0, 15, 40, 90, 400]],
    "pm_cost": [35, 50],
    "repair_cost": [60, 350],
}

PRESETS: dict[str, Mapping[str, object]] = {
    "small": _SMALL,
    # A remote site: getting there costs far more than the work, and failures can come unannounced.
    "hard": {
        **_MIXED,
        "machines": 6,
        "transitions": [
            wear_chain(5, (0.85, 0.05, 0.04, 0.03, 0.03)),
            wear_chain(5, (0.9, 0.07, 0.02, 0.01)),
        ],
        "running_cost": [[0, 2, 5, 10, 45], [0, 15, 40, 90, 400]],
        "pm_cost": [10, 20],
        "repair_cost": [60, 150],
        "crews": 6,
        "setup_cost": 500,
    },
    "large": {**_MIXED, "machines": 50, "crews": 10, "setup_cost": 300},
}


class Fleet(PeriodModel):
    """Machines that wear on their own, and share crews and a setup cost.

    A machine's field takes one value for all, or a list that is dealt out to the machines in turn.
    The state is `period` and each machine's `wear`. Each period the decision is which machines to
    `maintain`. The presets are `small`, `hard` and `large`.

    Raises:
        InputError: A field is unknown, missing or out of range.

    Example:
        >>> from maintgym import envs, exact
        >>> round(exact.solve(envs.Fleet.preset("small", machines=4)).cost, 2)
        1142.85
    """

    machines: Annotated[int, Field(ge=1, le=MAX_MACHINES, description="How many machines")]
    periods: Annotated[int, Field(ge=1, le=MAX_PERIODS, description="The horizon")]
    transitions: Annotated[
        Matrix | tuple[Matrix, ...],
        *one_or_many(WearChain, 2),
        Field(description="Wear over one period; the last state is failure"),
    ]
    running_cost: Annotated[
        tuple[float, ...] | Matrix,
        *one_or_many(tuple[Cost, ...], 1),
        Field(description="A period in each state"),
    ]
    pm_cost: Annotated[
        float | tuple[float, ...],
        *one_or_many(Cost),
        Field(description="Renewing a working machine"),
    ]
    repair_cost: Annotated[
        float | tuple[float, ...],
        *one_or_many(Cost),
        Field(description="Renewing a failed machine"),
    ]
    crews: Annotated[Count, Field(description="The most machines maintained in one period")]
    setup_cost: Annotated[Cost, Field(description="Paid once in any period with maintenance")]
    initial_state: Annotated[
        int | tuple[int, ...], *one_or_many(Count), Field(description="Initial wear")
    ] = 0
    actions: Annotated[
        Literal["multi-binary", "multi-discrete"],
        Field(description="The space of the flags; RLlib takes only multi-discrete"),
    ] = "multi-binary"
    max_failures: MaxFailures = None

    presets = PRESETS
    cost_kinds = ("running", "pm", "repair", "setup")
    step = staticmethod(dynamics.step)
    nearest = staticmethod(dynamics.nearest)

    def _each(self, name: str) -> list[Any]:
        """Return the value of the field `name` for each machine."""
        return dealt_out(name, getattr(self, name), _DEPTHS[name], "machines", self.machines)

    @model_validator(mode="after")
    def _check(self) -> Self:
        each = {name: self._each(name) for name in _DEPTHS}  # this checks every list's length
        rows = zip(each["transitions"], each["running_cost"], each["initial_state"], strict=True)
        for machine, (chain, running, initial) in enumerate(rows, start=1):
            if len(running) != len(chain):
                raise ValueError(
                    f"running_cost has {len(running)} entries for machine {machine}; give one for "
                    f"each of its {len(chain)} states"
                )
            if initial >= len(chain):
                raise ValueError(f"initial_state of machine {machine} must be below {len(chain)}")
        if self.machines * max(self.states) ** 2 > MAX_CHAIN_ENTRIES:
            raise TooLargeError(
                f"{self.machines:,} machines of {max(self.states)} states exceed the limit of "
                f"{MAX_CHAIN_ENTRIES:,} transition entries. Use fewer machines or states."
            )
        return self

    @cached_property
    def states(self) -> tuple[int, ...]:
        """How many states each machine has."""
        return tuple(len(chain) for chain in self._each("transitions"))

    @cached_property
    def initial(self) -> np.ndarray:
        """Each machine's wear at the start."""
        return np.array(self._each("initial_state"))

    @cached_property
    def chains(self) -> np.ndarray:
        """Each machine's matrix, padded to one size with states that are never entered."""
        padded = np.tile(np.eye(max(self.states)), (self.machines, 1, 1))
        for machine, chain in enumerate(self._each("transitions")):
            padded[machine, : len(chain), : len(chain)] = normalised(chain)
        return padded

    @cached_property
    def parameters(self) -> dynamics.Parameters:
        size = max(self.states)
        running = [np.pad(row, (0, size - len(row))) for row in self._each("running_cost")]
        return dynamics.Parameters(
            wear_aliases=aliases(self.chains),
            running_cost=np.array(running, float),
            failed=np.array(self.states) - 1,
            pm_cost=np.array(self._each("pm_cost"), float),
            repair_cost=np.array(self._each("repair_cost"), float),
            setup_cost=self.setup_cost,
            crews=self.crews,
            periods=self.periods,
        )

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        wear = Feature("wear", max(self.states) - 1, size=self.machines, states=True)
        return Feature("period", self.periods), wear

    @cached_property
    def declared(self) -> Declaration:
        period, wear = self.features
        machines = Components(
            noun="machine",
            shared=(period,),
            own=(wear,),
            joint_space=self.action_space(),
            most_served=self.crews,
        )
        p = self.parameters
        # About what one failure adds, so that a simulation's interval can allow for unseen ones.
        costliest_failure = (p.repair_cost + p.running_cost.max(axis=1)).max()
        return Declaration(
            TotalCost(self.gamma),
            horizon=self.periods,
            components=machines,
            failure_costs={"repair": costliest_failure},
            max_failures=self.max_failures,
        )

    def start(self, rng: np.random.Generator, count: int) -> np.ndarray:
        state = np.zeros(dynamics.WEAR + self.machines)
        state[dynamics.WEAR :] = self.initial
        return np.broadcast_to(state, (count, len(state)))

    def action_space(self) -> spaces.MultiBinary | spaces.MultiDiscrete:
        if self.actions == "multi-discrete":
            return spaces.MultiDiscrete([2] * self.machines)
        return spaces.MultiBinary(self.machines)

    def action(self, maintain: ArrayLike) -> np.ndarray:
        """Turn decisions into actions.

        Args:
            maintain: A flag for each machine, along a last axis.

        Returns:
            An action for each row of flags.

        Raises:
            InputError: There are more or fewer flags than machines.
        """
        if np.shape(maintain)[-1:] != (self.machines,):
            raise InputError(f"maintain needs one flag for each of the {self.machines} machines.")
        dtype = np.int8 if self.actions == "multi-binary" else int
        return np.asarray(maintain, bool).astype(dtype)

    def decision(self, actions: ArrayLike) -> SimpleNamespace:
        """Return the flags `maintain` that each of `actions` stands for."""
        return SimpleNamespace(maintain=np.asarray(actions, bool))

    def complete_state(self, state: SimpleNamespace) -> None:
        require(state.wear < self.states, "each machine's wear must be one of its own states")


@labels.action_label.register
def _action_label(model: Fleet, action: np.ndarray) -> str:
    chosen = [str(machine + 1) for machine in np.flatnonzero(action)]
    if not chosen:
        return "maintain nothing"
    noun = "machines" if len(chosen) > 1 else "machine"
    return f"maintain {noun} {', '.join(chosen)}"


@labels.tracks.register
def _tracks(model: Fleet, states: SimpleNamespace) -> list[Track]:
    """Return what a picture of an episode shows: each machine's share of the way to failure."""
    shares = states.wear / (np.array(model.states) - 1)
    return [Track("wear", shares, top=1, rows=("machine 1", f"machine {model.machines}"))]


@labels.lanes.register
def _lanes(model: Fleet, step: NamedStep) -> Iterator[Lane]:
    """Yield the events that a picture of an episode marks in this step, for each machine."""
    failed = np.array(model.states) - 1
    was_working = step.decision.maintain | (step.before.wear < failed)
    yield Lane(labels.FAILURE, was_working & (step.after.wear == failed))
    yield Lane(labels.MAINTENANCE, step.decision.maintain)
