"""Discounting at a rate r, as a cut that ends the cycle for free at an exponential time.

The cut is one more way for a cycle to end, so a solver may treat it as one more cause of failure.
That charges the cost of a failure for each cut. Cuts come at the rate r, so r times that cost comes
off again for each unit of time.
"""

import numpy as np

from maintgym.envs.core.distributions import Distribution
from maintgym.envs.core.renewal import RenewalModel
from maintgym.envs.engine.compiling import Numbers


def discount_factor(model: RenewalModel, times: Numbers) -> np.ndarray:
    """Return each time's discount factor, which is the probability of no cut within it."""
    rate = model.discount_rate
    return np.exp(-rate * np.asarray(times)) if rate else np.ones(np.shape(times))


def discounted_length(model: RenewalModel, times: Numbers) -> np.ndarray:
    """Return how much of each time is expected to pass before the cut."""
    rate = model.discount_rate
    times = np.asarray(times)
    return -np.expm1(-rate * times) / rate if rate else times


def cut_laws(model: RenewalModel) -> tuple[Distribution, ...]:
    """Return the law of the time to the cut, in a tuple that is empty if nothing is discounted."""
    rate = model.discount_rate
    return (Distribution("exponential", (("rate", rate),)),) if rate else ()
