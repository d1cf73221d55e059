"""The distributions of actions that PPO's policies return in place of SB3's own.

Each holds a batch of states, and has only the methods that SB3 calls.
"""

from functools import cached_property

import numpy as np
import torch
from torch.nn.functional import logsigmoid, softplus

MASK_PENALTY = 1e8
"""It is taken from a masked action's logit. An infinite one would make the entropy NaN."""


class MaskedCategorical:
    """One choice among the allowed actions, from one softmax where MaskablePPO takes three."""

    def __init__(self, logits: torch.Tensor) -> None:
        """`logits` is by state and action."""
        self._logits = logits

    def apply_masking(self, masks: np.ndarray | torch.Tensor) -> None:
        """Rule out the actions whose masks are false. Call it before any other method."""
        allowed = torch.as_tensor(masks, dtype=torch.float32)
        self._logits = self._logits + (allowed - 1) * MASK_PENALTY

    @cached_property
    def _log_probabilities(self) -> torch.Tensor:
        return self._logits.log_softmax(dim=1)

    def get_actions(self, deterministic: bool = False) -> torch.Tensor:
        """Draw an action for each state, or take the likeliest."""
        if deterministic:
            return self._logits.argmax(dim=1)
        return _draw_choices(self._logits.softmax(dim=1))

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        return self._log_probabilities.gather(1, actions[:, None])[:, 0]

    def entropy(self) -> torch.Tensor:
        return -(self._logits.softmax(dim=1) * self._log_probabilities).sum(dim=1)


class GatedFlags:
    """A flag for each machine. One draw, the gate, first decides whether to act at all.

    Independent flags alone would almost never all be off, so the policy could not learn to save a
    setup cost that the machines share.
    """

    def __init__(self, logits: torch.Tensor) -> None:
        """`logits` has a row for each state: the gate's logit, and then each machine's."""
        self._logits = logits

    def get_actions(self, deterministic: bool = False) -> torch.Tensor:
        """Draw the gate and the flags, or take the likelier value of each."""
        draws = 0.5 if deterministic else torch.rand(self._logits.shape)
        on = (self._logits.sigmoid() > draws).float()
        return on[:, :1] * on[:, 1:]

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        """Return the log-probability of each row of flags.

        A row of zeros can arise in two ways: the gate is shut, or it is open and no flag is on.
        """
        gate = self._logits[:, 0]
        flags = self._logits[:, 1:]
        signs = 2 * actions - 1
        with_gate_open = logsigmoid(gate) + logsigmoid(flags * signs).sum(dim=1)
        either_way = with_gate_open.logaddexp(logsigmoid(-gate))
        return torch.where(actions.any(dim=1), with_gate_open, either_way)

    def entropy(self) -> torch.Tensor:
        """Return the gate's entropy plus the flags' mean, so that one bonus suits any fleet."""
        entropies = softplus(self._logits) - self._logits * self._logits.sigmoid()
        return entropies[:, 0] + entropies[:, 1:].mean(dim=1)


class UnitChoices:
    """An independent choice for each unit, in one softmax where SB3's own takes one for each."""

    def __init__(self, logits: torch.Tensor, units: int) -> None:
        """`logits` has a row for each state, with each unit's choices in turn."""
        by_unit = logits.unflatten(1, (units, -1))
        # The axes become state, choice and unit, since a softmax along a short last axis is slow.
        self._log_probabilities = by_unit.transpose(1, 2).log_softmax(dim=1)

    def get_actions(self, deterministic: bool = False) -> torch.Tensor:
        """Draw a choice for each state and unit, or take the likeliest."""
        if deterministic:
            return self._log_probabilities.argmax(dim=1)
        return _draw_choices(self._log_probabilities.exp())

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        return self._log_probabilities.gather(1, actions.long()[:, None]).sum(dim=(1, 2))

    def entropy(self) -> torch.Tensor:
        """Return the mean of the units' entropies, so that one bonus suits any number of them."""
        return -(self._log_probabilities.exp() * self._log_probabilities).sum(dim=1).mean(dim=1)


def _draw_choices(probabilities: torch.Tensor) -> torch.Tensor:
    """Draw an index along axis 1, by inverting the cumulative probabilities."""
    cumulative = probabilities.cumsum(dim=1)
    totals = cumulative[:, -1:]
    # A draw is never 0, so a choice of probability 0 is never taken.
    draws = (1 - torch.rand(totals.shape)) * totals
    return (cumulative < draws).sum(dim=1)
