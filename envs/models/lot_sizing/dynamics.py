"""One period of lot sizing: maintain, make units one by one, then meet demand."""

from typing import NamedTuple

import numpy as np

from maintgym.envs.engine.compiling import Numbers, compiled
from maintgym.envs.engine.draws import choose

PERIOD, WEAR, STOCK = range(3)
SETUP, HOLDING, LOST_SALES, PM, CM = range(5)


class Parameters(NamedTuple):
    wear_aliases: np.ndarray
    pm_aliases: np.ndarray
    demand_aliases: np.ndarray
    """They give the demand itself and not its index, which in a suite saves a cache miss."""
    least_supply: np.ndarray
    """For each period, the stock plus lot that must be reached if capacity allows."""
    most_supply: np.ndarray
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
    """The smallest and the largest lot allowed."""
    least = np.minimum(np.maximum(p.least_supply[period] - stock, 0), p.max_lot)
    return least, np.minimum(np.maximum(p.most_supply[period] - stock, least), p.max_lot)


@compiled
def _area(level: Numbers, slope: float, duration: Numbers) -> Numbers:
    """The area under a stock that starts at `level` and moves at `slope`, staying above 0."""
    if slope < 0:
        duration = np.minimum(duration, level / -slope)
    return duration * (level + slope * duration / 2)


@compiled
def stock_area(p: Parameters, stock: Numbers, made: Numbers, demand: float) -> Numbers:
    """The area under a period's stock curve: production runs first, demand runs throughout."""
    run, draw = made / p.production_rate, demand / p.period_length
    after_run = np.maximum(stock + made - draw * run, 0.0)
    during = _area(stock, p.production_rate - draw, run)
    return during + _area(after_run, -draw, p.period_length - run)


@compiled
def nearest(p: Parameters, state: np.ndarray, action: np.ndarray) -> None:
    """Clip the lot. A failed machine is repaired anyway, so its PM is dropped."""
    pm = action[0] > p.max_lot
    least, most = lot_range(p, int(state[PERIOD]), int(state[STOCK]))
    lot = min(max(action[0] - pm * (p.max_lot + 1), least), most)
    action[0] = (pm and state[WEAR] < len(p.wear_aliases) - 1) * (p.max_lot + 1) + lot


@compiled
def step(
    p: Parameters, state: np.ndarray, action: np.ndarray, stream: np.ndarray, costs: np.ndarray
) -> tuple[float, bool]:
    period, wear, stock = int(state[PERIOD]), int(state[WEAR]), state[STOCK]
    pm = action[0] > p.max_lot
    lot = action[0] - pm * (p.max_lot + 1)
    failed = len(p.wear_aliases) - 1

    if wear == failed:
        costs[CM], wear = p.cm_cost, 0
    elif pm:
        costs[PM], wear = p.pm_cost, choose(p.pm_aliases[wear], stream)

    made = 0.0
    while made < lot and wear != failed:
        made += 1
        wear = choose(p.wear_aliases[wear], stream)

    demand = 1.0 * choose(p.demand_aliases[period], stream)
    costs[SETUP] = p.setup_cost[period] * (lot > 0)
    costs[HOLDING] = p.holding_cost * stock_area(p, stock, made, demand)
    costs[LOST_SALES] = p.lost_sale_cost * max(demand - stock - made, 0)

    last = period + 1 == len(p.setup_cost)
    state[PERIOD] = 0 if last and p.repeat else period + 1
    state[WEAR], state[STOCK] = wear, max(stock + made - demand, 0)
    return p.period_length, last and not p.repeat
