"""An envelope's value at a belief, and that of each action followed by the envelope.

Q(b, a) = cost(b, a) + discount * sum over joint signals o of P(o | b, a) * V(b after a and o)
"""

import numpy as np

from maintgym.envs.engine.threads import in_parts
from maintgym.exact.beliefs.envelope import Envelope, search
from maintgym.exact.beliefs.faces import Faces

ROWS_AT_ONCE, SLOTS_AT_ONCE = 256, 1_000_000


def rows_at_once(faces: Faces) -> int:
    return int(np.clip(SLOTS_AT_ONCE // faces.width**faces.problem.components, 1, ROWS_AT_ONCE))


def best_plans(
    faces: Faces, envelope: Envelope, belief: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """V at each belief, and the plan that has it."""
    values, plans = np.empty(len(belief)), np.empty(len(belief), int)

    def job(rows: slice) -> None:
        least, found = search(faces, envelope, belief[rows, :, None])
        values[rows], plans[rows] = least[:, 0], found[:, 0]

    in_parts(job, len(belief), ROWS_AT_ONCE)
    return values, plans


def look_ahead(
    faces: Faces, envelope: Envelope, belief: np.ndarray, actions: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """For a few rows: the expectation in Q, and the best plan in each combination of slots.

    The expectation has a column for each action, or one for the row's own if `actions` is given.
    """
    operations = None if actions is None else faces.problem.operations(actions)
    posteriors, chances = faces.ahead(belief, operations)
    if actions is not None:
        chances = chances.sum(axis=2, keepdims=True)
    values, plans = search(faces, envelope, posteriors)
    for weights in chances.astype(values.dtype).transpose(1, 0, 3, 2):
        values = values.reshape(len(belief), faces.width, -1).transpose(0, 2, 1) @ weights
    return values.reshape(len(belief), -1), plans


def action_values(
    faces: Faces, envelope: Envelope, belief: np.ndarray, actions: np.ndarray | None, scale: float
) -> np.ndarray:
    """Q, with the envelope's values times `scale`. Columns are as in `look_ahead`."""
    problem = faces.problem
    costs = problem.action_costs if actions is None else problem.action_costs[actions, None]
    values = np.zeros((len(belief), 1)) + costs

    def job(rows: slice) -> None:
        later, _ = look_ahead(
            faces, envelope, belief[rows], None if actions is None else actions[rows]
        )
        values[rows] += problem.expected_state_cost(belief[rows])[:, None]
        values[rows] += scale * problem.discount * later.astype(float)

    in_parts(job, len(belief), rows_at_once(faces))
    return values
