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
    """From the feature `seen`, which `dynamics` lays out."""
    signals = seen[..., OPERATIONS : seen.shape[-1] - failures_seen].argmax(axis=-1)
    failed = seen[..., -1] == 1 if failures_seen else None
    return Evidence(seen[..., REPAIR], np.where(seen[..., INSPECT], signals, NO_SIGNAL), failed)


def posterior(p: Parameters, belief: np.ndarray, evidence: Evidence) -> np.ndarray:
    renewed, states = evidence.repaired * p.repair_success, belief.shape[-1]
    belief = belief * (1 - renewed[..., None])
    belief[..., 0] += renewed
    likelihood = np.ones_like(belief)
    if evidence.failed is not None and p.failures_seen:
        likelihood = 1.0 * ((np.arange(states) == states - 1) == evidence.failed[..., None])
    heard = p.inspection[np.arange(len(p.chains)), :, evidence.signals]
    likelihood = np.where(evidence.signals[..., None] == NO_SIGNAL, likelihood, heard)
    return conditioned(np.einsum("ris,ist->rit", belief, p.chains), likelihood)
