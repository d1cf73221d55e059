"""What a solver can give. It declares that, and callers ask before they use it.

A bracket is a proven lower and upper bound on the optimum. A pair is a state with an action.
"""

import enum


class Capabilities(enum.Flag):
    """What a solver can give for its model. Each flag names the solver's attribute or method."""

    NOTHING = 0
    OPTIMUM = enum.auto()
    """`solution` is optimal, to within its numerical error."""
    BRACKET = enum.auto()
    """`solution` costs at most its `cost`, and the optimum is at most its `error` below that."""
    LOWER_BOUND = enum.auto()
    """`bound`."""
    EVALUATION = enum.auto()
    """`evaluate`: any memoryless policy's cost, without simulation. Also `policy_pair_values`."""
    VALUES = enum.auto()
    """`state_values` and `pair_values`: those of the optimum, or of the top of the bracket."""
    SAMPLING = enum.auto()
    """There is no exact evaluation at any size, so `exact.evaluate` simulates instead."""


EXACT = (
    Capabilities.OPTIMUM | Capabilities.LOWER_BOUND | Capabilities.EVALUATION | Capabilities.VALUES
)
