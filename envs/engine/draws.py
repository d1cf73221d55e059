"""Random draws for step functions.

Each episode owns a SplitMix64 stream (Steele, Lea and Flood, 2014), seeded from the environment's
generator. Unlike a NumPy generator, it costs nothing to pass into compiled code. Two policies that
meet the same stream have common random numbers until one makes more draws than the other.

A `stream` is an array of one unsigned 64-bit integer, which each draw advances in place.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.engine.compiling import compiled

_THRESHOLD = 2
"""The column of an alias table that follows the slot's two outcomes."""


@compiled
def uniform(stream: np.ndarray) -> float:
    """Draw a number between 0 and 1, in the `step` of a model of your own.

    Args:
        stream: The episode's random stream, as `step` receives it. The draw advances it.

    Returns:
        A uniform draw, which is never exactly 0 or 1.

    Example:
        >>> from maintgym import envs
        >>> @envs.compiled
        ... def fails(probability, stream):
        ...     return envs.uniform(stream) < probability
    """
    # The constants and shifts are SplitMix64's. The top 52 bits of the result fill a float.
    stream[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = stream[0]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


def drawn_from(probabilities: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw an index for each row of probabilities, along the last axis, outside compiled code."""
    sums = probabilities.cumsum(axis=-1)
    positions = rng.random((*sums.shape[:-1], 1)) * sums[..., -1:]
    return (sums <= positions).sum(axis=-1)


def aliases(probabilities: ArrayLike) -> np.ndarray:
    """Turn rows of probabilities into the form that `choose` takes: Walker's alias tables.

    Each probability becomes a slot of three integers, along a new last axis: its alias, its own
    index, and the probability of the latter times 2^52.
    """
    weights = np.asarray(probabilities, dtype=float)
    shares = weights / weights.sum(axis=-1, keepdims=True)
    size = shares.shape[-1]
    distinct, row_numbers = np.unique(shares.reshape(-1, size), axis=0, return_inverse=True)

    own = np.broadcast_to(np.arange(size), distinct.shape)
    alias = own.copy()
    keep = distinct * size  # a full slot holds 1
    rows = np.arange(len(distinct))
    is_open = np.ones(distinct.shape, dtype=bool)
    for _ in range(size - 1):  # top up each row's emptiest slot from its fullest
        emptiest = np.where(is_open, keep, np.inf).argmin(axis=1)
        is_open[rows, emptiest] = False
        fullest = np.where(is_open, keep, -np.inf).argmax(axis=1)
        alias[rows, emptiest] = fullest
        keep[rows, fullest] -= 1 - keep[rows, emptiest]
    keep[is_open] = 1

    table = np.stack([alias, own, np.rint(keep * 2.0**52).astype(np.int64)], axis=-1)
    return table[row_numbers].reshape(*shares.shape, 3)


@compiled
def choose(table: np.ndarray, stream: np.ndarray) -> int:
    """Draw an index from one row of `aliases`."""
    # One draw serves twice: its whole part picks the slot, and its fraction one of two outcomes.
    position = uniform(stream) * len(table)
    slot = np.uint32(position)
    keeps_own = int((position - slot) * 2.0**52) < table[slot, _THRESHOLD]
    # Indexing by the comparison avoids a branch that no processor could predict.
    return table[slot, np.uint64(keeps_own)]


@compiled
def normal(stream: np.ndarray) -> float:
    """Draw from the standard normal law, by the polar method."""
    while True:
        x = 2 * uniform(stream) - 1
        y = 2 * uniform(stream) - 1
        squared_radius = x * x + y * y
        if squared_radius < 1:
            return x * math.sqrt(-2 * math.log(squared_radius) / squared_radius)


@compiled
def _gamma_from_one(shape: float, stream: np.ndarray) -> float:
    """Draw from a gamma law of scale 1, whose shape is at least 1.

    The method, the names and 0.0331 are those of Marsaglia and Tsang (2000).
    """
    d = shape - 1 / 3
    c = 1 / math.sqrt(9 * d)
    while True:
        x = normal(stream)
        v = (1 + c * x) ** 3
        if v > 0:
            u = uniform(stream)
            if u < 1 - 0.0331 * x**4 or math.log(u) < x * x / 2 + d * (1 - v + math.log(v)):
                return d * v


@compiled
def gamma(shape: float, stream: np.ndarray) -> float:
    """Draw from a gamma law of scale 1."""
    if shape >= 1:
        return _gamma_from_one(shape, stream)
    # Gamma(a + 1) times U^(1 / a) is Gamma(a), for a uniform U.
    return _gamma_from_one(shape + 1, stream) * uniform(stream) ** (1 / shape)


@compiled
def poisson(mean: float, stream: np.ndarray) -> int:
    """Draw from a Poisson law, by counting the arrivals at rate 1 up to the time `mean`.

    Those up to 9 standard deviations below the mean come in time all but surely, so the time that
    they take is drawn as one gamma.
    """
    count = max(int(mean - 9 * math.sqrt(mean)), 0)
    time = gamma(float(count), stream) if count else 0.0
    while True:
        time -= math.log(uniform(stream))
        if time > mean:
            return count
        count += 1


@compiled
def even_beta(shape: float, stream: np.ndarray) -> float:
    """Draw from Beta(shape, shape). It works in logarithms, because tiny shapes underflow."""
    # The odds are a ratio of two gammas, each drawn as `gamma` draws a shape below 1.
    log_odds = math.log(_gamma_from_one(shape + 1, stream) / _gamma_from_one(shape + 1, stream))
    log_odds += math.log(uniform(stream) / uniform(stream)) / shape
    return (1 + math.tanh(log_odds / 2)) / 2
