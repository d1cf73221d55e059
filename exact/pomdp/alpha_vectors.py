"""A value function as a set of alpha vectors, and its quick evaluation at product beliefs.

A conditional plan's expected cost is linear in the joint belief, so it is given by an alpha vector:
its cost from each joint state. A set of them gives

    V(b) = min over plans of sum over s of alpha(s) * prod_i b_i(s_i)
    Q(b, a) = cost(b, a) + discount * sum over joint signals o of P(o | b, a) * V(b after a and o)

The sum is taken one component at a time, so beliefs that differ in few components share most of it.

If failures are always seen (`space.split`), a component's states are in two parts: working, and
failed, which is the last state. Otherwise they are one part. `space.width` counts its slots.

Beliefs are by row, component and state. As in `BeliefSpace`, a pattern says which components are
known to have failed, and a slot numbers one of the posteriors that can follow a component's belief.
"""

from typing import NamedTuple

import numpy as np

from maintgym.envs.engine.compiling import compiled, jit
from maintgym.envs.engine.threads import KERNEL_OPTIONS, in_parts
from maintgym.exact.pomdp.problem import BeliefSpace

BLOCK = 512
"""Plans are searched in blocks of at most this many, which fit the processor's cache."""
VECTOR = 64
"""A block is padded to a multiple of this many plans, to fill the processor's vector registers."""
CACHE_LINE_BYTES = 64

ROWS_AT_ONCE = 256
SLOTS_AT_ONCE = 1_000_000
"""The most rows times joint slots in one search."""
LEAST_WORK = 400_000
"""Rows times slots times states. On less, NumPy's calls take longer than the search does."""


class AlphaVectors(NamedTuple):
    """Each plan's alpha vector, packed in blocks in order of pattern.

    A block holds plans of one pattern, and is padded with copies of its last.
    """

    tables: np.ndarray
    """For each block in turn, a row for each state of its pattern, with a column for each plan."""
    starts: np.ndarray
    """Where each block begins in `tables`, and where the last ends."""
    block_patterns: np.ndarray
    first_plans: np.ndarray
    """The number of each block's first plan."""
    actions: np.ndarray
    """Each plan's first action."""


def packed_vectors(
    space: BeliefSpace, alphas: np.ndarray, plan_patterns: np.ndarray, actions: np.ndarray
) -> AlphaVectors:
    """Pack `alphas`, a row for each plan, into blocks for the search.

    `plan_patterns` numbers each plan's set of components known to have failed. It must ascend.
    """
    patterns, starts, counts = np.unique(plan_patterns, return_index=True, return_counts=True)
    tables = []
    first_plans = []
    for pattern, start, count in zip(patterns, starts, counts, strict=True):
        for first in range(start, start + count, BLOCK):
            size = min(BLOCK, start + count - first)
            padding = -size % VECTOR
            plans = first + np.minimum(np.arange(size + padding), size - 1)
            tables.append(alphas[plans].T[space.joint_states[pattern]].ravel())
            first_plans.append(first)
    return AlphaVectors(
        tables=np.concatenate(tables),
        starts=np.cumsum([0, *map(len, tables)]),
        block_patterns=plan_patterns[first_plans],
        first_plans=np.array(first_plans),
        actions=actions,
    )


def rows_at_once(space: BeliefSpace) -> int:
    """Return how many beliefs to look ahead from in one search."""
    joint_slots = space.width**space.problem.components
    work_a_row = joint_slots * space.problem.state_costs.size
    most = max(ROWS_AT_ONCE, LEAST_WORK // work_a_row)
    return int(np.clip(SLOTS_AT_ONCE // joint_slots, 1, most))


def best_plans(
    space: BeliefSpace, vectors: AlphaVectors, belief: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return V at each belief, and the number of the plan that attains it."""
    values = np.empty(len(belief))
    plans = np.empty(len(belief), int)

    def job(rows: slice) -> None:
        least, cheapest = search(space, vectors, belief[rows, :, None])
        values[rows] = least[:, 0]
        plans[rows] = cheapest[:, 0]

    in_parts(job, len(belief), max(ROWS_AT_ONCE, rows_at_once(space)))
    return values, plans


def look_ahead(
    space: BeliefSpace, vectors: AlphaVectors, belief: np.ndarray, actions: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the next period's expected V, and the best plan in each combination of slots.

    The expectation has a column for each action, or one for the row's own if `actions` is given.
    Give it at most `rows_at_once` beliefs.
    """
    operations = None if actions is None else space.problem.operations(actions)
    # The posteriors are by row, component, slot and state. The probabilities are by row, component,
    # operation and slot, and are 0 for an operation that is not played.
    posteriors, probabilities = space.ahead(belief, operations)
    if actions is not None:
        probabilities = probabilities.sum(axis=2, keepdims=True)
    values, plans = search(space, vectors, posteriors)

    # Each pass averages over the first component's slots, and adds its operations as a last axis.
    for weights in probabilities.astype(values.dtype).transpose(1, 0, 3, 2):
        by_slot = values.reshape(len(belief), space.width, -1)
        values = by_slot.transpose(0, 2, 1) @ weights
    return values.reshape(len(belief), -1), plans


def action_values(
    space: BeliefSpace,
    vectors: AlphaVectors,
    belief: np.ndarray,
    actions: np.ndarray | None,
    scale: float,
) -> np.ndarray:
    """Return Q at each belief, where the next period's V is that of `vectors` times `scale`.

    It has a column for each action, or one for the row's own if `actions` is given.
    """
    problem = space.problem
    costs = problem.action_costs if actions is None else problem.action_costs[actions, None]
    values = np.zeros((len(belief), 1)) + costs

    def job(rows: slice) -> None:
        given = None if actions is None else actions[rows]
        later, _ = look_ahead(space, vectors, belief[rows], given)
        values[rows] += problem.expected_state_cost(belief[rows])[:, None]
        values[rows] += scale * problem.discount * later.astype(float)

    in_parts(job, len(belief), rows_at_once(space))
    return values


# The search for the cheapest plan.


class _Options(NamedTuple):
    """The beliefs that each component may have, sorted into working and failed."""

    beliefs: np.ndarray
    """By row, component, option and state."""
    order: np.ndarray
    """By row, component and part of the states: the options that lie in it, and then the rest."""
    counts: np.ndarray
    """By row, component and part: how many options lie in it."""


def search(
    space: BeliefSpace, vectors: AlphaVectors, options: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the least cost, and its plan, at every combination of the components' beliefs.

    `options` is by row, component, option and state, with zeros for an option to skip. The results
    have a column for each combination, the last component changing fastest; skipped ones hold 0.
    """
    rows, components, width, states = options.shape
    real = vectors.tables.dtype
    is_given = options.any(axis=-1)
    # Where failures are seen, their probability is 0 or 1, so a half tells the two apart.
    failed = space.split & (options[..., -1] > 0.5)
    in_part = np.stack([is_given & ~failed, is_given & failed], axis=2)
    by_part = _Options(
        beliefs=options.astype(real),
        order=np.argsort(~in_part, axis=-1, kind="stable"),
        counts=in_part.sum(axis=-1),
    )

    # Numbers of 0 or more have the same order as their bits, whose least is quicker to find.
    integer = f"i{real.itemsize}"
    not_searched = np.iinfo(integer).max
    least = np.full((rows, width**components), not_searched, integer)
    plans = np.zeros(least.shape, np.int32)

    scratch = np.empty(components * states ** (components - 1) * BLOCK + VECTOR, real)
    bytes_to_cache_line = -scratch.ctypes.data % CACHE_LINE_BYTES
    scratch = scratch[bytes_to_cache_line // real.itemsize :]
    bits = scratch.view(integer)
    path = np.zeros((3, components + 1), int)

    _search(vectors, space.listed, space.parts, by_part, scratch, bits, path, least, plans)
    least[least == not_searched] = 0
    return least.view(real), plans


@compiled
def _weigh(weights: np.ndarray, source: np.ndarray, target: np.ndarray) -> None:
    """Set `target` to the weighted sum of the tables of its size that lie in a row in `source`."""
    span = len(target)
    if len(weights) == 3:  # the usual case, in one pass
        first, second, third = source[:span], source[span : 2 * span], source[2 * span : 3 * span]
        w1, w2, w3 = weights[0], weights[1], weights[2]
        for j in range(span):
            target[j] = w1 * first[j] + w2 * second[j] + w3 * third[j]
        return

    for j in range(span):
        target[j] = weights[0] * source[j]
    for state in range(1, len(weights)):
        weight = weights[state]
        table = source[state * span : (state + 1) * span]
        for j in range(span):
            target[j] += weight * table[j]


@compiled
def _keep_least(
    costs: np.ndarray, first_plan: int, least: np.ndarray, plans: np.ndarray, column: int
) -> None:
    """If one of a block's `costs` is below `least[column]`, store it there, and its plan too."""
    best = least[column]
    for lane in range(len(costs)):
        best = min(best, costs[lane])
    if best < least[column]:
        # A minimum over all lanes is vectorised, and a loop that stops at the first match is not.
        best_lane = np.int32(BLOCK)
        for lane in range(len(costs)):
            best_lane = min(best_lane, np.int32(lane) if costs[lane] == best else np.int32(BLOCK))
        least[column] = best
        plans[column] = first_plan + best_lane


def _search_blocks(
    vectors: AlphaVectors,
    patterns: np.ndarray,
    parts: np.ndarray,
    options: _Options,
    scratch: np.ndarray,
    bits: np.ndarray,
    path: np.ndarray,
    least: np.ndarray,
    plans: np.ndarray,
) -> None:
    """Fill in `least` and `plans`, by row and combination of options, one block at a time.

    It walks through the combinations depth first. At depth i it averages the table over the states
    of component i, so that after the last component the table holds one cost for each plan.

    `patterns` names a part by pattern and component, and `parts` has each part's first state and
    the one after its last. `scratch` holds each depth's table, `bits` is the same memory as
    integers, and `path` is room for the state of the walk.
    """
    rows, components, width, _ = options.beliefs.shape
    tried = path[0]  # by depth: how many options have been tried
    columns = path[1]  # the combination so far
    ends = path[2]  # where the table of the depth before ends in `scratch`
    for block in range(len(vectors.first_plans)):
        pattern = patterns[vectors.block_patterns[block]]
        table = vectors.tables[vectors.starts[block] : vectors.starts[block + 1]]
        span = len(table)
        for i in range(components):
            span //= parts[pattern[i], 1] - parts[pattern[i], 0]
            ends[i + 1] = ends[i] + span

        for row in range(rows):
            depth = 0
            tried[0] = 0
            for i in range(components):
                if options.counts[row, i, pattern[i]] == 0:
                    depth = -1  # none of this row's combinations has the block's pattern

            while depth >= 0:
                part = pattern[depth]
                if tried[depth] == options.counts[row, depth, part]:
                    depth -= 1
                    continue
                option = options.order[row, depth, part, tried[depth]]
                tried[depth] += 1

                target = scratch[ends[depth] : ends[depth + 1]]
                weights = options.beliefs[row, depth, option, parts[part, 0] : parts[part, 1]]
                source = scratch[ends[depth - 1] :] if depth else table
                _weigh(weights, source, target)

                column = columns[depth] * width + option
                if depth == components - 1:
                    costs = bits[ends[depth] : ends[depth + 1]]
                    _keep_least(costs, vectors.first_plans[block], least[row], plans[row], column)
                else:
                    depth += 1
                    tried[depth] = 0
                    columns[depth] = column


_search = jit(_search_blocks, **KERNEL_OPTIONS)
