"""Conditional plans, and their exact alpha vectors.

A plan is an action, and a successor plan for each joint signal. Its cost from each state is

    alpha(s) = c(s) + cost(a) + discount * sum over s' and o of M_a(s, s') L_a(o, s') alpha_o(s')

That holds however the plan was chosen, so a poor choice loosens the bound and never breaks it.

M_a is the joint transition matrix of action a, L_a(o, s') the probability of the joint signal o,
and c the cost of a state. `problem.moves` is by component, operation, state and next state, and
`problem.likelihoods` by component, operation, signal and next state.

A slot numbers one of the `space.width` posteriors that can follow a component's belief.
`space.slots` gives it by component, operation and signal.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from maintgym.envs.engine.compiling import compiled, jit
from maintgym.envs.engine.threads import KERNEL_OPTIONS, in_parts
from maintgym.exact.pomdp.alpha_vectors import AlphaVectors, look_ahead, rows_at_once
from maintgym.exact.pomdp.problem import BeliefSpace, FactoredPOMDP, most_terms

ENTRIES_AT_ONCE = 200_000
"""Plans times joint states, in one thread's share of an evaluation."""
MOST_MATRIX_ENTRIES = 4_000_000
"""A controller's linear equations are solved only if their matrix has no more entries."""


class ConditionalPlans(NamedTuple):
    """For each plan, its first action and the plans that follow it."""

    actions: np.ndarray
    successors: np.ndarray
    """By plan and joint signal, the last component changing fastest."""

    def take(self, rows: np.ndarray) -> "ConditionalPlans":
        """Return the plans in these rows. Their successors keep their numbers."""
        return ConditionalPlans(actions=self.actions[rows], successors=self.successors[rows])


def chosen_plans(
    space: BeliefSpace, vectors: AlphaVectors, belief: np.ndarray, actions: np.ndarray | None
) -> ConditionalPlans:
    """Return the best plan at each belief, with its successors among `vectors`.

    `belief` is by row, component and state. `actions`, if given, fixes each row's first action.
    """
    problem = space.problem
    joint_signals = problem.likelihoods.shape[2] ** problem.components
    plans = ConditionalPlans(
        actions=np.empty(len(belief), int),
        successors=np.empty((len(belief), joint_signals), np.int32),
    )

    def job(rows: slice) -> None:
        chosen = None if actions is None else actions[rows]
        # By row: the next period's mean value after each action that is tried, and the best plan
        # for each combination of the components' slots.
        later, best_by_slots = look_ahead(space, vectors, belief[rows], chosen)
        if chosen is None:
            chosen = (problem.action_costs + problem.discount * later).argmin(axis=1)

        # Find where each joint signal's posterior is in `best_by_slots`, a component at a time.
        places = np.arange(len(chosen))[:, None]
        for slots, operations in zip(space.slots, problem.operations(chosen).T, strict=True):
            places = places[:, :, None] * space.width + slots[operations][:, None]
            places = places.reshape(len(chosen), -1)
        plans.actions[rows] = chosen
        plans.successors[rows] = best_by_slots.ravel()[places]

    in_parts(job, len(belief), rows_at_once(space))
    return plans


def alphas_of(problem: FactoredPOMDP, plans: ConditionalPlans, later: np.ndarray) -> np.ndarray:
    """Return each plan's cost from each joint state, rounded up.

    `later` has the alpha vectors of the successors, a row for each.
    """
    joint_states = later.shape[1]
    alphas = np.empty((len(plans.actions), joint_states), later.dtype)
    operations = problem.operations(plans.actions)
    action_costs = problem.action_costs[plans.actions]
    term_count = most_terms(problem.likelihoods)

    # The sums are in double precision, and the result is rounded once more to be stored.
    roundings = term_count + problem.components * (problem.states + 4)
    round_up = 1 + 2 * problem.unit_roundoff + roundings * np.finfo(float).eps

    def job(rows: slice) -> None:
        terms = _Terms(
            signals=np.empty(term_count, int),
            states=np.empty(term_count, int),
            probabilities=np.empty(term_count),
        )
        scratch = np.empty((2, joint_states))
        _evaluate(
            problem.moves,
            problem.likelihoods,
            problem.state_costs.ravel(),
            problem.discount,
            round_up,
            operations[rows],
            action_costs[rows],
            plans.successors[rows],
            later,
            terms,
            scratch,
            alphas[rows],
        )

    in_parts(job, len(alphas), max(1, ENTRIES_AT_ONCE // joint_states))
    return alphas


def controller_alphas(problem: FactoredPOMDP, plans: ConditionalPlans) -> np.ndarray | None:
    """Solve the linear equations for the alpha vectors of plans that are each other's successors.

    Return None if they are too many, or if the method fails. The LU factors are cut off where they
    would fill the memory, and GMRES makes up for that.
    """
    count = len(plans.actions)
    joint_states = problem.state_costs.size
    if count * joint_states * most_terms(problem.likelihoods) > MOST_MATRIX_ENTRIES:
        return None

    transitions = _controller_transitions(problem, plans)
    identity = sparse.eye_array(count * joint_states)
    matrix = sparse.csc_array(identity - problem.discount * transitions)
    costs = np.add.outer(problem.action_costs[plans.actions], problem.state_costs.ravel()).ravel()
    try:
        factors = linalg.spilu(matrix, drop_tol=1e-9, fill_factor=20)
        inverse = linalg.LinearOperator(matrix.shape, factors.solve)
    except RuntimeError:  # what was cut off left a factor singular
        return None
    alphas, unsettled = linalg.gmres(matrix, costs, rtol=1e-8, restart=30, maxiter=3, M=inverse)
    if unsettled:
        return None
    return alphas.clip(0).reshape(count, joint_states).astype(problem.precision)


def _controller_transitions(problem: FactoredPOMDP, plans: ConditionalPlans) -> sparse.csr_array:
    """Return the Markov chain on pairs of a plan and a joint state, the state changing fastest."""
    joint_states = problem.state_costs.size
    pairs = len(plans.actions) * joint_states
    blocks = []
    for action in np.unique(plans.actions):
        chosen = np.arange(problem.components), problem.operations(action)
        moves = _kronecker_product(problem.moves[chosen])
        likelihoods = _kronecker_product(problem.likelihoods[chosen])
        signals, states = likelihoods.row, likelihoods.col

        # The state moves first. Its signal then changes the plan, and leaves the state as it is.
        successors = plans.successors[plans.actions == action][:, signals]
        count = len(successors)
        rows = joint_states * np.arange(count)[:, None] + states
        columns = joint_states * successors + states
        entries = np.tile(likelihoods.data, count), (rows.ravel(), columns.ravel())
        plan_changes = sparse.csr_array(entries, shape=(count * joint_states, pairs))
        blocks.append(sparse.kron(sparse.eye_array(count), moves, "csr") @ plan_changes)

    # The blocks are in order of action, so put their rows back in the order of the plans.
    places = np.argsort(np.argsort(plans.actions, kind="stable"))
    in_order = (joint_states * places[:, None] + np.arange(joint_states)).ravel()
    return sparse.vstack(blocks, "csr")[in_order]


def _kronecker_product(matrices: np.ndarray) -> sparse.coo_array:
    return functools.reduce(sparse.kron, map(sparse.coo_array, matrices)).tocoo()


# The compiled evaluation of plans.


class _Terms(NamedTuple):
    """The entries of L_a that are not 0: the joint signal, joint state and value of each."""

    signals: np.ndarray
    states: np.ndarray
    probabilities: np.ndarray


@compiled
def _list_terms(likelihoods: np.ndarray, operations: np.ndarray, terms: _Terms) -> int:
    """Fill `terms` for the action that has these `operations`, and return how many there are.

    L_a is a Kronecker product. So for each component, from the last, the terms so far are copied
    once for each of that component's entries that is not 0.
    """
    _, _, signals, states = likelihoods.shape
    terms.signals[0] = 0
    terms.states[0] = 0
    terms.probabilities[0] = 1
    count = 1
    signal_stride = 1
    state_stride = 1
    for component in range(len(operations) - 1, -1, -1):
        table = likelihoods[component, operations[component]]
        copies = 0
        for entry in range(signals * states):
            copies += table[entry // states, entry % states] > 0

        # The first copy comes last, since it overwrites the terms that the others read.
        first = copies * count
        for signal in range(signals):
            for state in range(states):
                if table[signal, state] > 0:
                    first -= count
                    for k in range(count):
                        terms.signals[first + k] = terms.signals[k] + signal * signal_stride
                        terms.states[first + k] = terms.states[k] + state * state_stride
                        terms.probabilities[first + k] = (
                            terms.probabilities[k] * table[signal, state]
                        )
        count *= copies
        signal_stride *= signals
        state_stride *= states
    return count


@compiled
def _move_back(moves: np.ndarray, source: np.ndarray, target: np.ndarray) -> None:
    """Set `target` to the expectation of `source` over one component's `moves`.

    Both are flat tables over the joint states. That component's axis is the last of `source` and
    the first of `target`, so one call for each component brings the axes back to their order.
    """
    states = len(moves)
    rest = len(source) // states
    for state in range(states):
        part = target[state * rest : (state + 1) * rest]
        part[:] = 0
        for next_state in range(states):
            probability = moves[state, next_state]
            if probability > 0:
                for j in range(rest):
                    # An unsigned index spares the test for a negative one.
                    part[j] += probability * source[np.uint64(j * states + next_state)]


def _evaluate_plans(
    moves: np.ndarray,
    likelihoods: np.ndarray,
    state_costs: np.ndarray,
    discount: float,
    round_up: float,
    operations: np.ndarray,
    action_costs: np.ndarray,
    successors: np.ndarray,
    later: np.ndarray,
    terms: _Terms,
    scratch: np.ndarray,
    alphas: np.ndarray,
) -> None:
    """Fill in `alphas` by the equation at the top of this file, times the factor `round_up`.

    `operations`, `action_costs` and `successors` are by plan, and `later` has the successors' alpha
    vectors. `terms` and `scratch` are room to work in.
    """
    count = 0
    for plan in range(len(alphas)):
        same_action = plan > 0
        for component in range(len(moves)):
            same_action &= operations[plan, component] == operations[plan - 1, component]
        if not same_action:
            count = _list_terms(likelihoods, operations[plan], terms)

        # Sum over the signals, and then over each component's next state.
        source, target = scratch[0], scratch[1]
        source[:] = 0
        for k in range(count):
            state = terms.states[k]
            successor = successors[plan, terms.signals[k]]
            source[state] += terms.probabilities[k] * later[successor, state]
        for component in range(len(moves) - 1, -1, -1):
            _move_back(moves[component, operations[plan, component]], source, target)
            source, target = target, source

        for state in range(len(source)):
            total = state_costs[state] + action_costs[plan] + discount * source[state]
            alphas[plan, state] = total * round_up


_evaluate = jit(_evaluate_plans, **KERNEL_OPTIONS)
