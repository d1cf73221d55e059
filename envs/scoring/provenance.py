"""Where a policy was trained, and whether it would see here what it saw there."""

import contextlib
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError
from maintgym.envs.lookup import model_of

_RECODING = (
    gym.ObservationWrapper,
    gym.ActionWrapper,
    gym.vector.VectorObservationWrapper,
    gym.vector.VectorActionWrapper,
)


def origin(policy: Any, made_for: Any) -> Model | None:
    """The model that a policy was made for, where that can be known."""
    if made_for is not None:
        return model_of(made_for)
    if isinstance(getattr(policy, "model", None), Model):
        return policy.model
    try:
        return model_of(policy.get_env())
    except (AttributeError, InputError, OSError, EOFError):  # none, or its workers have closed
        return None


def check_fit(model: Model, made_for: Model, policy: Any) -> None:
    if type(made_for) is not type(model):
        raise InputError(f"The policy is for {made_for.slug()}, and cannot play {model.slug()}.")
    for ours, theirs in zip(model.features, made_for.features, strict=False):
        counts = [(f.width, f.high + 1 if f.states else 0) for f in (theirs, ours)]
        for what, its, here in zip(("entries", "states"), *counts, strict=True):
            if its != here and not ours.derived:
                raise InputError(
                    f"The policy is for other spaces: its {theirs.name} has {its:g} {what}, and "
                    f"this model's has {here:g}."
                )
    if hasattr(policy, "observation_space") and hasattr(policy, "action_space"):
        shape, space = made_for.observation_space().shape, made_for.action_space()
        if policy.observation_space.shape != shape or policy.action_space != space:
            raise InputError(
                f"The policy is for other spaces: it maps shape {policy.observation_space.shape} "
                f"to {policy.action_space}, and this model maps {shape} to {space}. Pass the "
                "environment that it was trained on to evaluate or simulate, as made_for. If it "
                "stacks frames, give it predict(observation, state, episode_start) and use "
                "maintgym.simulate."
            )
        if np.any(getattr(policy.observation_space, "low", 0)):
            raise _recoded("A wrapper that the policy was trained under")


def _recoded(wrapper: str) -> InputError:
    return InputError(
        f"{wrapper} changes observations or actions, and scoring does not run wrappers. Pass the "
        "unwrapped environment, and as the policy a function that makes the change itself."
    )


def refuse_recoding_wrappers(env: Any, policy: Any) -> None:
    """Scores come from the model, so a wrapper's recoding would be skipped without a word."""
    for vec in [env, *([policy.get_env()] if hasattr(policy, "get_env") else [])]:
        with contextlib.suppress(OSError, EOFError):  # its workers have closed
            if hasattr(vec, "env_is_wrapped") and any(
                vec.env_is_wrapped(w, [0])[0] for w in _RECODING
            ):
                raise _recoded("A wrapper inside the SB3 environment")
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        if isinstance(env, _RECODING) or env.observation_space != env.env.observation_space:
            raise _recoded(type(env).__name__)
        env = env.env


def normaliser(env: Any, policy: Any) -> Callable[[np.ndarray], np.ndarray]:
    """The observation scaling of the `VecNormalize` that an SB3 model has or is given with."""
    if hasattr(policy, "observation_space"):
        own: Any = (
            policy.get_vec_normalize_env() if hasattr(policy, "get_vec_normalize_env") else None
        )
        for wrapper in (env, own):
            if hasattr(wrapper, "normalize_obs"):
                return wrapper.normalize_obs
        # Our observations are never negative, and a saved model keeps the last that it saw.
        last_seen = getattr(policy, "_last_obs", None)
        if last_seen is not None and np.any(last_seen < 0):
            raise InputError(
                "The model was trained under VecNormalize, whose statistics are saved apart from "
                "it. Load them with VecNormalize.load, and pass the result as env."
            )
    return lambda observations: observations
