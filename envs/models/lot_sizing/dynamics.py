"""One period of lot sizing: maintain, make units one by one, then meet demand.

An action is the lot, plus `max_lot + 1` if PM comes first.

`p` is the model's parameters, and `stream` the episode's random stream. `step` changes `state` in
place, and writes its charges into `costs`, which has a zeroed entry for each kind. CM is the repair
of a failed machine.
"""

from typing import NamedTuple

import numpy as np

from maintgym.envs.engine.compiling import Numbers, compiled
from maintgym.envs.engine.draws import choose
from maintgym.envs.engine.kernels import counting_failures

# The columns of the state.
STATE_WIDTH = 3
PERIOD, WEAR, STOCK = range(STATE_WIDTH)
# The kinds of cost.
SETUP, HOLDING, LOST_SALES, PM, CM = range(5)


class Parameters(NamedTuple):
    """What `step` reads. The aliases are tables that `choose` draws from."""

    wear_aliases: np.ndarray
    """For each state, the wear after making one unit. The last state is failure."""
    pm_aliases: np.ndarray
    """For each working state, the wear after PM."""
    demand_aliases: np.ndarray
    """For each period, the demand itself and not its index, which in a suite saves a cache miss."""
    least_supply: np.ndarray
    """For each period, the stock plus lot that must be reached if capacity allows."""
    most_supply: np.ndarray
    """For each period, the largest stock plus lot that a lot may reach."""
    setup_cost: np.ndarray
    max_lot: int
    production_rate: float
    period_length: float
    holding_cost: float
    lost_sale_cost: float
    pm_cost: float
    cm_cost: float
    repeat: bool


@compiled
def lot_range(p: Parameters, period: int, stock: Numbers) -> tuple[Numbers, Numbers]:
    """Return the smallest and the largest lot allowed in a `period` that opens with `stock`."""
    least = np.minimum(np.maximum(p.least_supply[period] - stock, 0), p.max_lot)
    most = np.minimum(np.maximum(p.most_supply[period] - stock, least), p.max_lot)
    return least, most


@compiled
def _area(level: Numbers, slope: float, duration: Numbers) -> Numbers:
    """Return the area under a stock that starts at `level` and moves at `slope`, until it is 0."""
    if slope < 0:
        duration = np.minimum(duration, level / -slope)
    return duration * (level + slope * duration / 2)


@compiled
def stock_area(p: Parameters, stock: Numbers, made: Numbers, demand: float) -> Numbers:
    """Return the area under a period's stock curve, on which the holding cost is charged.

    The period opens with `stock`. Production runs first, until `made` units are done, and `demand`
    is drawn evenly throughout.
    """
    run_time = made / p.production_rate
    demand_rate = demand / p.period_length
    stock_after_run = np.maximum(stock + made - demand_rate * run_time, 0.0)
    during_run = _area(stock, p.production_rate - demand_rate, run_time)
    return during_run + _area(stock_after_run, -demand_rate, p.period_length - run_time)


@compiled
def nearest(p: Parameters, state: np.ndarray, action: np.ndarray) -> None:
    """Clip the lot. A failed machine is repaired anyway, so its PM is dropped."""
    pm = action[0] > p.max_lot
    lot = action[0] - pm * (p.max_lot + 1)
    failed = len(p.wear_aliases) - 1

    least, most = lot_range(p, int(state[PERIOD]), int(state[STOCK]))
    allowed_lot = min(max(lot, least), most)
    allowed_pm = pm and state[WEAR] < failed
    action[0] = allowed_pm * (p.max_lot + 1) + allowed_lot


@counting_failures
def step(
    p: Parameters, state: np.ndarray, action: np.ndarray, stream: np.ndarray, costs: np.ndarray
) -> tuple[float, bool, float]:
    """Play one period. Return its length, whether it ends the episode, and its failures."""
    period = int(state[PERIOD])
    wear = int(state[WEAR])
    stock = state[STOCK]
    pm = action[0] > p.max_lot
    lot = action[0] - pm * (p.max_lot + 1)
    failed = len(p.wear_aliases) - 1

    if wear == failed:
        costs[CM] = p.cm_cost
        wear = 0
    elif pm:
        costs[PM] = p.pm_cost
        wear = choose(p.pm_aliases[wear], stream)

    # Each unit wears the machine, and a failure cuts the lot short.
    made = 0.0
    while made < lot and wear != failed:
        made += 1
        wear = choose(p.wear_aliases[wear], stream)

    demand = 1.0 * choose(p.demand_aliases[period], stream)
    costs[SETUP] = p.setup_cost[period] * (lot > 0)
    costs[HOLDING] = p.holding_cost * stock_area(p, stock, made, demand)
    costs[LOST_SALES] = p.lost_sale_cost * max(demand - stock - made, 0)

    # `setup_cost` has an entry for each period. With `repeat`, the periods go round for ever.
    last = period + 1 == len(p.setup_cost)
    state[PERIOD] = 0 if last and p.repeat else period + 1
    state[WEAR] = wear
    state[STOCK] = max(stock + made - demand, 0)
    return p.period_length, last and not p.repeat, 1.0 * (wear == failed)
