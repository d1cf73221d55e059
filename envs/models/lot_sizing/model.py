"""The fields of the lot-sizing model, and their coding.

A period's supply is its opening stock plus its lot. An action is the lot, plus `max_lot + 1` if PM
comes first.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from types import SimpleNamespace
from typing import Annotated, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from maintgym.envs.core.chosen import require
from maintgym.envs.core.declaration import Declaration, TotalCost
from maintgym.envs.core.features import Feature
from maintgym.envs.core.fields import (
    MAX_PERIODS,
    Cost,
    Count,
    MaxFailures,
    Positive,
    Stochastic,
    WearChain,
    normalised,
    one_or_many,
    wear_chain,
)
from maintgym.envs.core.labels import FAILURE, MAINTENANCE, Lane, NamedStep, action_label, lanes
from maintgym.envs.core.model import PeriodModel
from maintgym.envs.engine.draws import aliases
from maintgym.envs.errors import TooLargeError
from maintgym.envs.models.lot_sizing import dynamics
from maintgym.envs.models.lot_sizing.demand import Demand, outcomes

MAX_LOT = 100_000
MAX_STOCK = 4_000_000  # float32 observations keep counts exact up to here
NO_LIMIT = 2**60
"""Stands for an unlimited supply in an array of integers."""
NEGLIGIBLE_WEIGHT = 1e-6
"""With `repeat`, an episode is truncated once the discount has fallen to this."""

_PAPER = {
    "demand": [5, 8, 4, 3, 3, 5, 9, 8, 6, 2],
    # The paper omits its matrix. This one was fitted to its Table 2.
    "transitions": wear_chain(8, (0.66, 0.29, 0.035, 0.015)),
    "production_rate": 2,
    "period_length": 10,
    "setup_cost": 150,
    "holding_cost": 1,
    "lost_sale_cost": 500,
    "pm_cost": 500,
    "cm_cost": 1000,
}

PRESETS: dict[str, Mapping[str, object]] = {
    "paper": _PAPER,
    "hard": {
        **_PAPER,
        "demand": [3, 7, 2, 9, 10, 4, 1, 6, 8, 10, 5, 2],
        "setup_cost": 100,
        "holding_cost": 0.5,
        "pm_cost": 250,
    },
}


class LotSizing(PeriodModel):
    """Lot sizes and preventive maintenance for a machine that wears with each unit made.

    The state is `period`, `wear` and `stock`. Each period the decision is `pm` or not, and a `lot`.
    The presets are `paper` and `hard`.

    The capacity is `production_rate` times `period_length`, rounded down. `pm_transitions` may
    leave out the failure state's row and column. A period's demand may be a number, a table of
    `values` and `probabilities`, a Poisson law, a list of the probabilities of 0, 1, 2 and more
    units, or a discrete SciPy distribution. Tails beyond a probability of 1e-12 are cut off.

    With `repeat`, episodes are truncated where a millionth of the discounted cost remains.
    `max_inventory` then defaults to one cycle's demand or ten peak periods', whichever is more.

    Raises:
        InputError: A field is unknown, missing or out of range.

    Example:
        >>> from maintgym import envs, exact
        >>> model = envs.LotSizing.preset("paper", setup_cost=150)
        >>> best = exact.solve(model)
        >>> round(best.cost, 2)
        3422.88
        >>> decision = model.decision(best.policy(model.observe(period=6, wear=3, stock=2)))
        >>> print(decision.pm, decision.lot)
        True 15
    """

    demand: Annotated[
        tuple[Demand, ...],
        Field(min_length=1, max_length=MAX_PERIODS, description="Units wanted in each period"),
    ]
    transitions: Annotated[
        WearChain, Field(description="Wear after making one unit; the last state is failure")
    ]
    production_rate: Annotated[Positive, Field(description="Units made in a unit of time")]
    period_length: Annotated[Positive, Field(description="Units of time in a period")]
    setup_cost: Annotated[
        float | tuple[float, ...],
        *one_or_many(Cost),
        Field(description="Each lot: one number, or one for each period"),
    ]
    holding_cost: Annotated[Cost, Field(description="One unit in stock for one unit of time")]
    lost_sale_cost: Annotated[Cost, Field(description="Each unit of demand not met")]
    pm_cost: Annotated[Cost, Field(description="Preventive maintenance")]
    cm_cost: Annotated[Cost, Field(description="Repair, charged in the period after a failure")]
    pm_transitions: Annotated[
        Stochastic | None, Field(description="Where PM leaves the wear; as new if unset")
    ] = None
    initial_state: Annotated[Count, Field(description="Initial wear")] = 0
    initial_inventory: Annotated[Count, Field(description="Initial stock")] = 0
    repeat: Annotated[bool, Field(description="Demand cycles forever; needs discount < 1")] = False
    max_inventory: Annotated[Count | None, Field(description="Cap on stock at a period's end")] = (
        None
    )
    max_failures: MaxFailures = None

    presets = PRESETS
    cost_kinds = ("setup", "holding", "lost_sales", "pm", "cm")
    step = staticmethod(dynamics.step)
    nearest = staticmethod(dynamics.nearest)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if isinstance(self.setup_cost, tuple) and len(self.setup_cost) != self.periods:
            raise ValueError(
                f"setup_cost has {len(self.setup_cost)} entries for {self.periods} periods of "
                "demand; give one number, or one for each period"
            )
        if self.initial_state > self.failed:
            raise ValueError(f"initial_state must be a state from 0 to {self.failed}")
        if self.repeat and self.discount == 1:
            raise ValueError("repeat needs a discount below 1, such as discount=0.95")
        if self.max_inventory is not None and self.initial_inventory > self.max_inventory:
            raise ValueError("initial_inventory is above max_inventory; lower it or raise the cap")
        self._check_pm_transitions()
        if self.max_lot > MAX_LOT or self.stock_limits.max() > MAX_STOCK:
            raise TooLargeError(
                f"Lots reach {self.max_lot:,} units and stock {self.stock_limits.max():,}; the "
                f"limits are {MAX_LOT:,} and {MAX_STOCK:,}. Count demand in larger units, or set "
                "max_inventory."
            )
        return self

    def _check_pm_transitions(self) -> None:
        if self.pm_transitions is None:
            return
        if len(self.pm_transitions) not in (self.failed, self.failed + 1):
            raise ValueError(
                f"pm_transitions needs {self.failed + 1} rows like transitions, or "
                f"{self.failed} without the failure state"
            )
        working_rows = self.pm_transitions[: self.failed]
        if any(any(row[self.failed :]) for row in working_rows):
            raise ValueError("pm_transitions must not send a working machine to failure")

    @property
    def periods(self) -> int:
        """The horizon; with `repeat`, the length of the cycle."""
        return len(self.demand)

    @property
    def failed(self) -> int:
        """The failure state."""
        return len(self.transitions) - 1

    @property
    def capacity(self) -> int:
        """The most units that a period has time for."""
        # Rounding must not lose a unit, and a product that overflows has no floor.
        units = self.production_rate * self.period_length * (1 + 1e-12)
        return math.floor(min(units, 1e12))

    @cached_property
    def _has_random_demand(self) -> bool:
        return not all(isinstance(demand, int) for demand in self.demand)

    @cached_property
    def _least_demand(self) -> np.ndarray:
        """The least demand that each period can have."""
        return np.array([d if isinstance(d, int) else d.values[0] for d in self.demand])

    @property
    def _peak_demand(self) -> int:
        """The greatest demand that any period can have."""
        return np.max([d if isinstance(d, int) else d.values[-1] for d in self.demand])

    @cached_property
    def stock_cap(self) -> int | None:
        """`max_inventory`; with `repeat` it defaults to a cycle's demand, or ten peak periods."""
        if self.max_inventory is not None or not self.repeat:
            return self.max_inventory
        means = [np.dot(*outcomes(demand)) for demand in self.demand]
        return max(math.ceil(max(sum(means), 10 * max(means))), self.initial_inventory)

    @cached_property
    def _most_supply(self) -> np.ndarray:
        """For each period, the largest stock plus lot that a lot may reach."""
        if self._has_random_demand or self.repeat:
            most = np.full(self.periods, NO_LIMIT)
        else:
            most = self._least_demand[::-1].cumsum()[::-1]  # all the demand that is still to come
        if self.stock_cap is None:
            return most
        return np.minimum(most, self.stock_cap + self._least_demand)

    @cached_property
    def max_lot(self) -> int:
        """The largest useful lot."""
        return min(self.capacity, int(self._most_supply.max()))

    @cached_property
    def stock_limits(self) -> np.ndarray:
        """The most stock that each period can open with, and that the last can leave."""
        if self.repeat:
            return np.full(self.periods + 1, self.stock_cap)
        limits = [self.initial_inventory]
        by_period = zip(self._most_supply.tolist(), self._least_demand.tolist(), strict=True)
        for most_supply, least_demand in by_period:
            opening = limits[-1]
            supply = max(opening, min(opening + self.max_lot, most_supply))
            limits.append(max(supply - least_demand, 0))
        return np.array(limits)

    @cached_property
    def pm_matrix(self) -> np.ndarray:
        """The probability of the wear after PM, with a row and a column for each working state."""
        if self.pm_transitions is None:
            return np.eye(self.failed)[np.zeros(self.failed, int)]
        return normalised(np.array(self.pm_transitions)[: self.failed, : self.failed])

    def _demand_aliases(self) -> np.ndarray:
        """Return each period's alias table, from which `choose` draws the demand itself."""
        laws = [outcomes(demand) for demand in self.demand]
        most_outcomes = max(len(law_values) for law_values, _ in laws)
        values = np.zeros((self.periods, most_outcomes))
        probabilities = np.zeros((self.periods, most_outcomes))
        for period, (law_values, law_probabilities) in enumerate(laws):
            values[period, : len(law_values)] = law_values
            probabilities[period, : len(law_values)] = law_probabilities

        # A slot begins with the two indices that it may give. Their demands take their place.
        tables = aliases(probabilities)
        tables[..., :2] = np.take_along_axis(values[..., None], tables[..., :2], axis=1)
        return tables

    @cached_property
    def parameters(self) -> dynamics.Parameters:
        # Known demand must be planned for. Under random demand, any lot is allowed.
        least_supply = (
            np.zeros(self.periods, int) if self._has_random_demand else self._least_demand
        )
        return dynamics.Parameters(
            wear_aliases=aliases(self.transitions),
            pm_aliases=aliases(self.pm_matrix),
            demand_aliases=self._demand_aliases(),
            # The extra entry gives the state after the last period a mask.
            least_supply=np.append(least_supply, 0),
            most_supply=np.append(self._most_supply, 0),
            setup_cost=np.full(self.periods, self.setup_cost, float),
            max_lot=self.max_lot,
            production_rate=self.production_rate,
            period_length=self.period_length,
            holding_cost=self.holding_cost,
            lost_sale_cost=self.lost_sale_cost,
            pm_cost=self.pm_cost,
            cm_cost=self.cm_cost,
            repeat=self.repeat,
        )

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        most = int(self.stock_limits.max())
        usual = max(min(most, max(self.max_lot, self.initial_inventory)), 1)
        return (
            Feature("period", self.periods),
            Feature("wear", self.failed, states=True),
            Feature("stock", high=most, usual=usual),
        )

    @property
    def step_limit(self) -> int | None:
        """With an infinite horizon, where a millionth of the discounted cost remains."""
        if not self.repeat:
            return None
        cycles = math.ceil(math.log(NEGLIGIBLE_WEIGHT, self.discount) / self.periods)
        return self.periods * cycles

    @cached_property
    def declared(self) -> Declaration:
        # About what one failure adds, so that a simulation's interval can allow for unseen ones.
        failure = {"cm": self.cm_cost, "lost_sales": self.lost_sale_cost * self._peak_demand}
        return Declaration(
            TotalCost(self.gamma),
            horizon=self.periods,
            failure_costs=failure,
            draws_from=(self.initial_state, self.initial_inventory),
            max_failures=self.max_failures,
        )

    def start(self, rng: np.random.Generator, count: int) -> np.ndarray:
        state = np.zeros(dynamics.STATE_WIDTH)
        state[dynamics.WEAR] = self.initial_state
        state[dynamics.STOCK] = self.initial_inventory
        return np.broadcast_to(state, (count, len(state)))

    def action_space(self) -> spaces.Discrete:
        return spaces.Discrete(2 * (self.max_lot + 1))

    def action(self, pm: ArrayLike = False, lot: ArrayLike = 0) -> np.ndarray:
        """Turn decisions into actions.

        Args:
            pm: Whether to maintain before making the lot.
            lot: How many units to make. It is rounded, and clipped to 0 to `max_lot`.

        Returns:
            An action for each decision.
        """
        lots = np.rint(np.clip(lot, 0, self.max_lot)).astype(int)
        return np.asarray(pm, bool) * (self.max_lot + 1) + lots

    def decision(self, actions: ArrayLike) -> SimpleNamespace:
        """Return the `pm` and the `lot` that each of `actions` stands for."""
        pm, lot = np.divmod(np.asarray(actions, int), self.max_lot + 1)
        return SimpleNamespace(pm=pm.astype(bool), lot=lot)

    def complete_state(self, state: SimpleNamespace) -> None:
        limits = self.stock_limits[state.period]
        # Of a batch of states, the error names the one that is furthest over its limit.
        worst = np.argmax(state.stock - limits)
        rule = f"stock must be at most {limits[worst]} when period is {state.period[worst]}"
        require(state.stock <= limits, rule)


@action_label.register
def _action_label(model: LotSizing, action: np.ndarray) -> str:
    decision = model.decision(action)
    make = f"make {decision.lot}"
    return f"do PM and {make}" if decision.pm else make


@lanes.register
def _lanes(model: LotSizing, step: NamedStep) -> Iterator[Lane]:
    """Yield the events that a picture of an episode marks in this step."""
    yield Lane("lot made", step.decision.lot > 0)
    yield Lane(MAINTENANCE, step.decision.pm or step.before.wear == model.failed)
    yield Lane(FAILURE, step.after.wear == model.failed, at_end=True)
    yield Lane("lost sales", step.costs["lost_sales"] > 0, at_end=True)
