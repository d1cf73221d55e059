"""Whether a policy that was made for one model can play another, as it is or translated."""

from functools import lru_cache

import numpy as np
from gymnasium import spaces

from maintgym.envs.core.features import Feature
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError
from maintgym.envs.simulation.policies import Unwrapped
from maintgym.envs.suites.coding import action_coding
from maintgym.envs.suites.suite import Suite, member_class, members_of, title

SAMPLED_ACTIONS = 64


@lru_cache(maxsize=64)
def same_coding(made_for: Model, model: Model) -> bool:
    """Return whether observations and actions mean the same in both, and need no translation."""
    if model.declared.interface:  # a user's own observations are never translated
        return type(made_for) is type(model)
    if isinstance(made_for, Suite) and isinstance(model, Suite):
        return (
            made_for.features == model.features
            and made_for.like == model.like
            and action_coding(made_for) == action_coding(model)
            and not _needs_filter(made_for.believes_as, model)
        )
    return (
        type(made_for) is type(model)
        and made_for.features == model.features
        and made_for.action_space() == model.action_space()
        and _same_decisions(made_for, model)
        and not _needs_filter(made_for, model)
    )


def _same_decisions(made_for: Model, model: Model) -> bool:
    """Return whether a sample of actions stands for the same decisions in both."""
    space = model.action_space()
    space.seed(0)
    actions = np.array([space.sample() for _ in range(SAMPLED_ACTIONS)])
    theirs = vars(made_for.decision(actions)).values()
    ours = vars(model.decision(actions)).values()
    return all(map(np.array_equal, theirs, ours))


def _needs_filter(believed: Model | None, model: Model) -> bool:
    """Return whether a policy that believes in another model's matrices needs its own beliefs."""
    filter_of = model.declared.filter_of
    return bool(filter_of and believed is not None and filter_of(believed))


def check_spaces(policy: Unwrapped, observations: spaces.Space, actions: spaces.Space) -> None:
    """Refuse a policy that declares its spaces, as an SB3 model does, if they are not these."""
    if not (hasattr(policy, "observation_space") and hasattr(policy, "action_space")):
        return
    if policy.observation_space.shape != observations.shape or policy.action_space != actions:
        raise InputError(
            f"The policy is for other spaces: it maps shape {policy.observation_space.shape} to "
            f"{policy.action_space}, and env maps {observations.shape} to {actions}. Pass the "
            "environment that it was trained on: as env if it had wrappers, such as one that "
            "stacks frames, and else as made_for."
        )


def check_translatable(made_for: Model, model: Model) -> None:
    """Refuse a `model` whose states cannot be put in the coding of `made_for`."""
    kind = member_class(made_for)
    if kind is not member_class(model):
        raise InputError(f"The policy is for {kind.slug()}, and cannot play {title(model)}.")
    if model.declared.interface:
        return
    shown = {feature.name: feature for feature in model.features}
    for read in members_of(made_for)[0].features:
        if read.name in shown:
            _check_same_size(read, shown[read.name])
        elif isinstance(made_for, Suite):
            raise InputError(f"The policy reads the {read.name}, which this model does not show.")
        elif read.name == "period":
            raise InputError(
                "The policy reads the period, and this model has none. Give it periods."
            )


def _check_same_size(read: Feature, shown: Feature) -> None:
    """Refuse a feature of another size than the policy reads. A derived one is worked out anew."""
    if shown.derived:
        return
    for what, theirs in _sizes(read).items():
        ours = _sizes(shown)[what]
        if theirs != ours:
            raise InputError(
                f"The policy is for other spaces: its {read.name} has {theirs:g} {what}, and "
                f"this model's has {ours:g}."
            )


def _sizes(feature: Feature) -> dict[str, float]:
    return {
        "entries": feature.width,
        "states": feature.high + 1 if feature.states else 0,
        "rows": feature.rows or 0,
    }
