"""What a policy does next with machines of given ages, in the two age-based models.

A state of those models is the age and one more field, which their solvers call the `memory`. It is
the number of refusals, or the age at which the machine was last seen in control.

An action is an operation and a wait until the next decision. The operation `leave`, which is number
0, does nothing. A tick is the step of time in which discrete actions wait.
"""

from collections.abc import Mapping

import numpy as np

from maintgym.envs.core.renewal import LEAVE, RenewalModel
from maintgym.envs.simulation.actor import Actor, likeliest_actions
from maintgym.exact.lookup import solver_for
from maintgym.exact.renewal.age_based import AgeBasedSolver
from maintgym.explain.next_steps import NEGLIGIBLE, WHEN_AND_RISK, NextSteps

TRIAL_AGES = 300
"""About this many ages are tried, to find the oldest that a machine is at all likely to reach."""
CLEARED_BY = 0.8
"""As a share of that age, the latest at which the policy is asked about a machine just cleared."""
MOST_WAITS = 2_000
"""A policy that waits this many times in a row is taken to run the machine to failure."""


def next_by_age(
    model: RenewalModel,
    actor: Actor,
    age: np.ndarray,
    memory: np.ndarray,
    since: np.ndarray,
    names: Mapping[str, str],
) -> NextSteps:
    """Follow the policy from each machine's state to its first operation other than `leave`.

    Args:
        model: An age-based model.
        actor: The policy.
        age: Each machine's age.
        memory: Each machine's second state field.
        since: The age at which each was last known to need nothing, which was then its memory too.
        names: The words for each operation but `leave`.

    Returns:
        Each machine's operation, when that is due, and the risk of failing first.
    """
    solver = _solver(model)
    oldest = _oldest_likely_age(solver)
    # A machine that was cleared near the end of the policy's ages is moved back, with its memory,
    # so that its next operation still falls among them. That is exact where nothing ages.
    moved = _last_decision_age(model, (since - CLEARED_BY * oldest).clip(0))
    operation, due_age = _first_operation(solver, actor, age - moved, memory - moved, oldest)
    due_age = np.maximum(due_age + moved, age)

    # Discounting is modelled as a chance that the cycle is cut short, which is no failure.
    undiscounted = _solver(model.replace(discount_rate=0))
    # Only ratios of these mean anything: each is the probability of lasting between two ages.
    # They lose their digits past the oldest age, where the risk is that of the moved machine.
    back = np.where(since > oldest, moved, 0)
    alive = undiscounted.unfailed(age - back, memory - back)

    def risk_by(later: np.ndarray) -> np.ndarray:
        """Return each machine's probability of failing between now and the age `later`."""
        alive_later = undiscounted.unfailed(later - back, memory - back)
        lasts = np.divide(alive_later, alive, out=0 * age, where=alive > 0)
        return np.where(later > age, 1 - lasts, 0).clip(0, 1)

    # This breaks ties by the risk in the next tick. A state that cannot be reached comes first.
    urgency = np.where(alive > 0, risk_by(age + model.tick), 1)

    # Work that is due now may have fallen due at any time since the machine last needed nothing.
    _, first_due_age = _first_operation(solver, actor, since - moved, since - moved, oldest)
    overdue = (age - moved - first_due_age).clip(0) * (due_age == age)

    notes = [WHEN_AND_RISK]
    too_old = np.count_nonzero(age > oldest)
    if too_old:
        notes.append(
            f"An age past {oldest:.4g} is next to impossible in this model, and gets that age's "
            f"action. The table has {too_old:,}: check that all use the scenario's unit of time."
        )
    words = np.array(["run to failure", *(names[name] for name in model.operation_names[1:])])
    return NextSteps(
        actions=words[operation],
        when=due_age - age,
        risk=risk_by(due_age),
        urgency=urgency,
        notes=tuple(notes),
        risk_within=lambda time: risk_by(age + time),
        overdue=overdue,
    )


def _solver(model: RenewalModel) -> AgeBasedSolver[RenewalModel]:
    solver = solver_for(model).unlimited
    assert isinstance(solver, AgeBasedSolver)
    return solver


def _oldest_likely_age(solver: AgeBasedSolver[RenewalModel]) -> float:
    """Return about the oldest age that is reached with more than a negligible probability."""
    ages = solver.trial_ages(TRIAL_AGES)
    return ages[solver.state_probability(ages, np.zeros_like(ages)) > NEGLIGIBLE].max()


def _last_decision_age(model: RenewalModel, ages: np.ndarray) -> np.ndarray:
    """Round `ages` down to whole ticks if actions are discrete, since decisions fall on those."""
    if model.continuous:
        return ages
    return np.floor(ages / model.tick + 1e-9) * model.tick  # rounding must not lose a tick


def _first_operation(
    solver: AgeBasedSolver[RenewalModel],
    actor: Actor,
    age: np.ndarray,
    memory: np.ndarray,
    oldest: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Follow the policy's waits. Return each machine's first operation, and its age then.

    A machine starts at its last decision, and at no more than the age `oldest`. One that is left
    until it is older than that gets `LEAVE`, and an infinite age.
    """
    model = solver.model
    reached = _last_decision_age(model, np.minimum(age, oldest))
    operation = np.full(len(age), LEAVE)
    waiting = np.arange(len(age))
    for _ in range(MOST_WAITS):
        seen = solver.observe(reached[waiting], memory[waiting])
        operation[waiting], wait = model.decode(likeliest_actions(model, actor, seen))
        is_left = operation[waiting] == LEAVE
        reached[waiting] += wait * is_left
        waiting = waiting[is_left & (reached[waiting] <= oldest)]
        if not len(waiting):
            break
    return operation, np.where(operation == LEAVE, np.inf, reached)
