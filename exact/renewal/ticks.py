"""What it costs that discrete waits are whole ticks, and which tick would recover that."""

import math
from collections.abc import Callable

from maintgym.envs.core.renewal import RenewalModel
from maintgym.exact import notes

WORTH_A_NOTE, RECOVERED = 0.005, 0.0035
"""Shares of the cost with unrounded waits."""
MOST_TRIES = 4


def unrounded(model: RenewalModel) -> dict[str, object]:
    """The fields that free a model's waits, and change nothing else."""
    return {"actions": "continuous", "tick": model.tick, "max_interval": model.max_interval}


def _rounded_down(tick: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(tick))
    choices = (float(f"{digit}e{power}") for digit in (1, 2, 5))
    return max((choice for choice in choices if choice <= tick), default=tick)


def tick_notes(
    tick: float, rate_at: Callable[[float], float], unrounded_rate: float, finest: float
) -> tuple[str, ...]:
    """`rate_at` gives the optimum at any tick from `finest` up."""
    if unrounded_rate <= 0:
        return ()
    loss = left = rate_at(tick) / unrounded_rate - 1
    if loss <= WORTH_A_NOTE:
        return ()
    shorter = tick
    for _ in range(MOST_TRIES):
        # A delayed retry loses in proportion to the tick.
        guess = _rounded_down(max(shorter * RECOVERED / left, 2.5 * finest))
        if guess >= shorter:
            break
        shorter, left = guess, rate_at(guess) / unrounded_rate - 1
        if left <= RECOVERED:
            break
    return (notes.tick_costs(tick, loss, shorter if left < WORTH_A_NOTE else None),)
