"""Samples the beliefs that a policy visits, at which its plans are then improved."""

import math

import numpy as np

from maintgym.envs.engine.draws import drawn_from
from maintgym.exact.beliefs.envelope import Envelope
from maintgym.exact.beliefs.faces import Faces
from maintgym.exact.beliefs.lookahead import best_plans
from maintgym.exact.beliefs.problem import OPERATIONS

EXPLORATION = 0.1
"""The share of periods in which one component is operated at random."""
SAMPLES = 8
"""Beliefs drawn for each that is kept."""
BLUR = 1e-6
"""A witness allows this much for every state, so that its plan is sensible after any signal."""
LONGEST_WALK = 200


def visited(faces: Faces, envelopes: list[Envelope], count: int) -> np.ndarray:
    """Up to `count` beliefs, the most visited first, and then one on each face."""
    problem, rng = faces.problem, np.random.default_rng(count)
    length = min(problem.periods or math.ceil(math.log(0.01, problem.discount)), LONGEST_WALK)
    walks = max(SAMPLES * count // length, 100)
    belief, seen, rows = np.tile(problem.opening, (walks, 1, 1)), [], np.arange(walks)
    for period in range(length):
        seen.append(belief.copy())
        operations = np.zeros((walks, problem.components), int)
        if envelopes:
            envelope = envelopes[period if problem.periods else 0]
            operations = problem.operations(
                envelope.actions[best_plans(faces, envelope, belief)[1]]
            )
        straying = np.flatnonzero(rng.random(walks) < (EXPLORATION if envelopes else 1))
        strays = rng.integers([[problem.components], [OPERATIONS]], size=(2, len(straying)))
        operations[straying, strays[0]] = strays[1]
        for i in range(problem.components):
            chances, posteriors = problem.posteriors(i, belief[:, i])
            signals = drawn_from(chances[rows, operations[:, i]], rng)
            belief[:, i] = posteriors[rows, operations[:, i], signals]

    pooled, weights = np.concatenate(seen), np.repeat(problem.discount ** np.arange(length), walks)
    # Beliefs that round alike count as one. Roots keep small chances, which matter most, apart.
    cells = np.rint(np.sqrt(pooled * count)).astype(np.uint8).reshape(len(pooled), -1)
    _, first, cell = np.unique(cells.view(f"V{cells.shape[1]}"), True, True)
    # Sampling without replacement, in proportion to the visits.
    keys = rng.exponential(size=len(first)) / np.bincount(cell.ravel(), weights + 1e-300)
    on_each_face = np.eye(problem.states)[faces.parts[faces.listed, 0]]
    chosen = pooled[first[np.argsort(keys)[:count]]]
    return faces.blurred(np.concatenate([chosen, on_each_face]), BLUR)
