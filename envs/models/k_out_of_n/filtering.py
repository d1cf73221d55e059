"""Bayes' rule for a policy that keeps its own beliefs, on a batch and with its own matrices."""

from typing import NamedTuple

import numpy as np

from maintgym.envs.core.inspected import INSPECT, NO_SIGNAL, OPERATIONS, REPAIR, conditioned
from maintgym.envs.models.k_out_of_n.dynamics import Parameters


class Evidence(NamedTuple):
    """What the last period showed, by episode and component."""

    repaired: np.ndarray
    signals: np.ndarray
    failed: np.ndarray | None
    """None unless failures are seen. It counts only where there is no signal."""


def evidence_in(seen: np.ndarray, failures_seen: bool) -> Evidence:
    """Read the evidence from the feature `seen`, whose last axis has one component's flags.

    There is a flag for each operation, then one for each signal, and then, if `failures_seen`, one
    for a failure.
    """
    signal_flags = seen[..., OPERATIONS:-1] if failures_seen else seen[..., OPERATIONS:]
    return Evidence(
        repaired=seen[..., REPAIR],
        signals=np.where(seen[..., INSPECT], signal_flags.argmax(axis=-1), NO_SIGNAL),
        failed=seen[..., -1] == 1 if failures_seen else None,
    )


def posterior(p: Parameters, belief: np.ndarray, evidence: Evidence) -> np.ndarray:
    """Return the beliefs a period later, by episode, component and state, as `belief` is.

    It applies the repairs, then the period's wear, and then what was seen.
    """
    renewed = evidence.repaired * p.repair_success
    repaired = belief * (1 - renewed[..., None])
    repaired[..., 0] += renewed
    # r is the episode, i the component, s the state and t the next state.
    prior = np.einsum("ris,ist->rit", repaired, p.chains)

    without_signal = np.ones_like(repaired)
    if evidence.failed is not None and p.failures_seen:
        states = belief.shape[-1]
        is_failure = np.arange(states) == states - 1
        without_signal = 1.0 * (is_failure == evidence.failed[..., None])
    # `inspection` is by component, state and signal, and the result by episode, component and
    # state. `NO_SIGNAL` is -1 and picks the last signal, which the next line discards.
    with_signal = p.inspection[np.arange(len(p.chains)), :, evidence.signals]
    likelihood = np.where(evidence.signals[..., None] == NO_SIGNAL, without_signal, with_signal)
    return conditioned(prior, likelihood)
