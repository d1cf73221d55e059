"""A rule's cost against the one parameter that says when PM falls due."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class PmCurve(NamedTuple):
    """The rule's other parameters are held as they were tuned, perhaps on another model."""

    rule: str
    parameter: str
    """In words, such as "PM age"."""
    values: np.ndarray
    """A grid over the parameter's whole range."""
    rates: Callable[[np.ndarray], np.ndarray]
    run_to_failure: float
