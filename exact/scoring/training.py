"""What an SB3 model brings from its training: its stack of wrappers, and its normaliser."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError, warn
from maintgym.envs.lookup import CLOSED, Layer, bottoms, model_of
from maintgym.envs.simulation.actor import Normaliser
from maintgym.envs.simulation.policies import Unwrapped
from maintgym.exact.scoring.probes import learnt_here
from maintgym.exact.scoring.wrappers import Wrappers, normalised, wrappers_of


class TrainingStack(NamedTuple):
    """The environment that a policy holds from its training. The defaults stand for none."""

    stack: Layer = None
    wrappers: Wrappers = Wrappers()
    model: Model | None = None
    """None also if it holds unlike models, or is out of reach."""

    def beyond(self, model: Model) -> "TrainingStack":
        """Leave out the user's own environment and wrappers, if `model` is their table."""
        interface = model.declared.interface
        tabulated = interface.layers if interface else ()
        unknown = tuple(name for name in self.wrappers.unknown if name not in tabulated)
        return self._replace(wrappers=self.wrappers._replace(unknown=unknown))


def training_stack_of(policy: Unwrapped) -> TrainingStack:
    """Describe the environment that a policy's `get_env` gives, if it has that method."""
    stack = policy.get_env() if hasattr(policy, "get_env") else None
    if stack is None:
        return TrainingStack()
    try:
        model = model_of(stack)
    except (InputError, *CLOSED):
        model = None
    return TrainingStack(stack=stack, wrappers=wrappers_of(stack, model), model=model)


def origin_of(policy: object, training: TrainingStack) -> Model | None:
    """Return the model that a policy was made for, or None if that cannot be known."""
    own = getattr(policy, "model", None)
    return own if isinstance(own, Model) else training.model


def warn_if_loaded(policy: Unwrapped) -> None:
    """Warn of an SB3 model that came from a file, since it may have lost its wrappers."""
    if not hasattr(policy, "observation_space"):
        return
    training = training_stack_of(policy)
    if training.wrappers.normalisers or (training.stack is not None and learnt_here(policy)):
        return
    warn(
        "It cannot be known whether this policy was trained on what env shows: the statistics of a "
        "VecNormalize, like any wrapper, are saved apart. If it had other wrappers, pass their "
        "stack as env. If it had none, say so with made_for=env or maintgym.pin(policy, env)."
    )


def normaliser_for(
    policy: Unwrapped, given: Wrappers, training: TrainingStack
) -> Normaliser | None:
    """Return the function that normalises a policy's observations, or None if it needs none.

    It uses the normalisers among the `given` wrappers, or else those of its training.
    """
    used = given.normalisers or training.wrappers.normalisers
    if not used:
        return None
    _check_statistics(policy, used, training)
    first_row = bottoms(used[0])[0]  # where each row has its own, that stands for all
    return partial(normalised, tuple(layer for layer in used if bottoms(layer)[0] is first_row))


def _check_statistics(policy: Unwrapped, used: tuple[Layer, ...], training: TrainingStack) -> None:
    """Refuse an SB3 model under statistics that are not its own. Any other policy is warned."""
    name = type(used[0]).__name__
    trained_bare = training.model and not (
        training.wrappers.normalisers or training.wrappers.unknown
    )
    if trained_bare and learnt_here(policy):
        warn(f"The policy was trained without env's {name}, and is scored with it.")
    if not _are_foreign(policy, used, training):
        return
    if hasattr(policy, "observation_space"):
        raise InputError(
            f"env's {name} does not have the statistics that the policy was trained with. Copy its "
            "obs_rms from the training environment, or load it with VecNormalize.load."
        )
    if not isinstance(policy, Mapping):
        warn(f"env's {name} has seen nothing yet, and is held so while scoring.")


def _are_foreign(policy: Unwrapped, used: tuple[Layer, ...], training: TrainingStack) -> bool:
    """Return whether the statistics of these normalisers cannot be those of the training."""
    own = training.wrappers.normalisers
    if own and learnt_here(policy):
        return own[0] is not used[0] and not _are_alike(own[0].obs_rms, used[0].obs_rms)
    # With nothing to compare, they must at least have seen a tenth of the policy's steps.
    counts = [layer.obs_rms.count for layer in used if not isinstance(layer.obs_rms, dict)]
    least = max(getattr(policy, "num_timesteps", 0) / 10, 1)
    return bool(counts) and sum(counts) < least


def _are_alike(own: Any, given: Any) -> bool:
    """Return whether two running statistics are as near as a recent copy is to its original."""
    if isinstance(own, dict) or isinstance(given, dict) or own.mean.shape != given.mean.shape:
        return True  # the check of spaces deals with these
    one_deviation_up = own.mean + np.sqrt(own.var + 1e-8)
    as_normalised = (one_deviation_up - given.mean) / np.sqrt(given.var + 1e-8)
    return np.allclose(as_normalised, 1, atol=0.1)
