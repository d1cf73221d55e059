"""What one unit's wear and age tell of its own rate and its remaining life.

Wear grows in a time t by a gamma amount, with the shape `shape_rate * t` and the unit's scale. With
a `scale_spread`, that scale is hidden and differs between units. `inverse_scale` then gives the
shape and the rate of the gamma law of 1 / scale, given the wear and the age.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, gammainc

from maintgym.envs.models.condition_rescheduling import ConditionRescheduling
from maintgym.exact.models.condition_rescheduling.wear import longest_life

ERROR_EDGES = np.linspace(-4, 4, 25)
"""The edges of the bins into which a reading's error is cut, in standard deviations."""


def survival(
    model: ConditionRescheduling, wear: np.ndarray, age: np.ndarray, time: np.ndarray
) -> np.ndarray:
    """Return the probability of lasting a further `time`, from this `wear` at this `age`."""
    room = np.maximum(model.failure_level - wear, 0)
    growth_shape = np.maximum(model.shape_rate * time, 1e-300)
    if not model.scale_spread:
        return gammainc(growth_shape, room / model.scale)
    # With a gamma distribution of 1 / scale, the growth is beta prime.
    shape, rate = model.inverse_scale(wear, age)
    return betainc(growth_shape, shape, room / (rate + room))


class Prediction(NamedTuple):
    """What is known of some units. Each array has a row for each unit."""

    model: ConditionRescheduling
    wear: np.ndarray
    """The values that a unit's true wear may have."""
    weights: np.ndarray
    """The probabilities of those values."""
    age: np.ndarray
    """A single column."""

    def survival(self, time: np.ndarray) -> np.ndarray:
        """Return the probability that each unit lasts its own further `time`."""
        by_wear = survival(self.model, self.wear, self.age, time[:, None])
        return (self.weights * by_wear).sum(axis=1)

    def life_quantile(self, beyond: float) -> np.ndarray:
        """Return the further time that each unit outlives with the probability `beyond`."""
        # Bisection in the logarithm of the time, from 64 either side of the usual longest life.
        log_time = np.full(len(self.wear), math.log(longest_life(self.model)))
        for halving in range(32):
            is_too_short = self.survival(np.exp(log_time)) > beyond
            log_time += np.where(is_too_short, 32, -32) / 2**halving
        return np.exp(log_time)

    def rate(self) -> np.ndarray:
        """Return each unit's mean wear in a unit of time."""
        model = self.model
        if not model.scale_spread:
            return np.full(len(self.wear), model.shape_rate * model.scale)
        shape, rate = model.inverse_scale(self.wear, self.age)
        # If 1 / scale is gamma, the scale's mean is rate / (shape - 1).
        mean_scale = (self.weights * rate / (shape - 1)).sum(axis=1)
        return model.shape_rate * mean_scale


def prediction(
    model: ConditionRescheduling, wear: np.ndarray, age: np.ndarray, error: float = 0
) -> Prediction:
    """Predict units from one reading of `wear` each, whose `error` has this standard deviation.

    The error is allowed for only where units differ, since there an early reading's error would
    pass for the unit's rate.
    """
    reading = wear[:, None]
    age = age[:, None]
    if not (error and model.scale_spread):
        return Prediction(model=model, wear=reading, weights=np.ones_like(reading), age=age)

    # Bayes' rule, on bins of the true wear around the reading.
    edges = (reading + error * ERROR_EDGES).clip(0, np.maximum(reading, model.failure_level))
    middles = (edges[:, 1:] + edges[:, :-1]) / 2
    shape, rate = model.inverse_scale()
    growth_shape = np.maximum(model.shape_rate * age, 1e-300)
    prior = np.diff(betainc(growth_shape, shape, edges / (rate + edges)))
    likelihood = np.exp(-(((middles - reading) / error) ** 2) / 2)
    # The small constant lets the reading count by itself where the model rules it out.
    weights = (prior + 1e-15) * likelihood
    weights = weights / weights.sum(axis=1, keepdims=True)
    return Prediction(model=model, wear=middles, weights=weights, age=age)
