"""How the policies of `lot-sizing` are shown."""

import numpy as np

from maintgym.envs.models.lot_sizing import LotSizing
from maintgym.explain.presentation import Presentation
from maintgym.explain.slices import Cells, Slice, at_most, grid_slice


def _slices(model: LotSizing) -> list[Slice]:
    periods, wear = at_most(26, model.periods), at_most(12, model.failed)
    step = max(1, model.max_lot // 7)
    stocks = [k * step for k in range(3) if k * step <= model.stock_limits.max()]
    return [
        grid_slice(
            model,
            f"lot at stock {stock}",
            ("period", periods),
            ("wear", wear),
            possible=model.stock_limits[periods] >= stock,
            stock=stock,
        )
        for stock in stocks
    ]


def _cells(model: LotSizing, actions: np.ndarray) -> Cells:
    decision = model.decision(actions)
    return Cells(decision.pm.astype(int), ("no PM", "PM first"), decision.lot)


PRESENTATION = Presentation(slices=_slices, cells=_cells)
