"""Which wrappers are known to leave a model's episodes as they are, and which are not.

A wrapper is known by its exact type, since a subclass may do anything. No other is looked into:
it is named, and the stack is played.
"""

import contextlib
import copy
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from maintgym.envs.adapters.vector import MaintenanceVectorEnv
from maintgym.envs.core.model import Model
from maintgym.envs.lookup import Layer, bottoms, call_workers, has_workers, is_env, is_sb3, layers
from maintgym.exact.scoring.probes import unknown_in_workers

NEGLIGIBLE_TAIL = 1e-3
"""An episode with no horizon may be cut once the discount has fallen to this."""

REWARD_WRAPPERS = {"ClipReward", "NormalizeReward", "TransformReward"}
NORMALISERS = {"NormalizeObservation", "VecNormalize"}
_KNOWN = {
    "gymnasium": {
        *("SyncVectorEnv", "AsyncVectorEnv", "DictInfoToList", "FlattenObservation"),
        *("OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"),
        *("HumanRendering", "RecordVideo", "RenderCollection"),
        *("NormalizeObservation", "TimeLimit", *REWARD_WRAPPERS),
    },
    "stable_baselines3": {
        *("DummyVecEnv", "SubprocVecEnv", "Monitor", "VecMonitor"),
        *("VecCheckNan", "VecNormalize", "VecVideoRecorder"),
    },
    "supersuit": {"ConcatVecEnv", "MarkovVectorEnv", "SB3VecEnvWrapper"},
    "maintgym": {
        "MaintenanceEnv",
        "MaintenanceVectorEnv",
        "MaintenanceParallelEnv",
        "SB3VecEnv",
        "FailuresAsCost",
        "VectorFailuresAsCost",
        "MaintenanceEnvInOwnSpaces",
        "MaintenanceVectorEnvInOwnSpaces",
    },
}
"""The names of the known classes, by package."""
_METHODS = {"step", "step_async", "step_wait", "reset", "observation", "action_masks"}
"""A wrapper is no longer known once any of these has been replaced on the instance."""
_STATISTICS = ("obs_rms", "ret_rms", "return_rms")
"""The attributes in which the normalisers of Gymnasium and SB3 keep running statistics."""


class Wrappers(NamedTuple):
    """The wrappers in a stack that bear on a score."""

    unknown: tuple[str, ...] = ()
    """The names of those that may change observations, actions, masks or endings."""
    normalisers: tuple[Layer, ...] = ()
    """The known wrappers that normalise observations, from the outside in."""
    in_workers: bool = False
    """Whether some unknown ones are in other processes."""


def _is_known(module: str, name: str) -> bool:
    """Return whether the class with this module and name is a known one."""
    package = module.partition(".")[0]
    return name in _KNOWN.get(package, ())


def is_negligible(model: Model, discount: np.ndarray | float) -> np.ndarray:
    """Return whether the rest of an episode may be left out, once the discount is this small.

    Before a finite horizon it never may, since all the cost can lie in the last periods.
    """
    is_endless = bool(model.step_limit or not model.declared.horizon)
    return np.less_equal(discount, NEGLIGIBLE_TAIL) & is_endless


def _may_cut(limit: int | None, model: Model | None) -> bool:
    """Return whether a limit on steps may end an episode while a part of its cost is to come."""
    if model is None:
        return True
    longest = model.step_limit or model.declared.horizon or math.inf
    return limit is not None and limit < longest and not is_negligible(model, model.gamma**limit)


def wrappers_of(env: object, model: Model | None) -> Wrappers:
    """Find the unknown wrappers and the normalisers in `env`, which need not be an environment.

    `model` is the one that `env` holds, if that is known.
    """
    if not is_env(env):
        return Wrappers()

    unknown: list[str] = []
    in_workers: list[str] = []
    normalisers = []
    for layer in layers(env):
        name = type(layer).__name__
        is_known = _is_known(type(layer).__module__, name) and _METHODS.isdisjoint(vars(layer))
        if not is_known or (name == "TimeLimit" and _may_cut(layer._max_episode_steps, model)):
            unknown.append(name)
        elif isinstance(layer, MaintenanceVectorEnv) and _may_cut(layer.episode_limit, layer.model):
            unknown.append("max_episode_steps")
        elif name in NORMALISERS and vars(layer).get("norm_obs", True):
            normalisers.append(layer)
        if has_workers(layer):
            in_workers += unknown_in_workers(layer, _is_known)

    if any(len(bottoms(layer)) < len(bottoms(env)) for layer in normalisers):
        unknown.append("NormalizeObservation")  # each row has statistics of its own
    return Wrappers(
        unknown=tuple(dict.fromkeys(unknown + in_workers)),
        normalisers=tuple(normalisers),
        in_workers=bool(in_workers),
    )


def normalised(normalisers: tuple[Layer, ...], observations: np.ndarray) -> np.ndarray:
    """Return what the normalisers would show, without adding to their statistics."""
    for layer in reversed(normalisers):
        if is_sb3(layer):
            observations = layer.normalize_obs(observations)
        else:
            spread = np.sqrt(layer.obs_rms.var + layer.epsilon)
            observations = ((observations - layer.obs_rms.mean) / spread).astype(np.float32)
    return observations


def _no_update(batch: np.ndarray) -> None:
    """Ignore a batch, in place of the `update` of running statistics."""


def _frozen_copy(statistics: Any) -> object:
    """Return a copy of running statistics that ignores updates."""
    if isinstance(statistics, dict):  # of a dictionary of observations
        return {key: _frozen_copy(part) for key, part in statistics.items()}
    frozen = copy.copy(statistics)
    frozen.update = _no_update
    return frozen


def _set_in_workers(vector: Layer, name: str, values: list[object]) -> None:
    """Set an attribute in each worker of a vector, on whichever wrapper has it there."""
    if is_sb3(vector):  # SB3's own `set_attr` stops at the outermost wrapper
        for row, value in enumerate(values):
            vector.env_method("set_wrapper_attr", name, value, indices=row)
    else:
        vector.set_attr(name, values)


@contextlib.contextmanager
def statistics_held(env: object) -> Iterator[None]:
    """Give each normaliser a copy of its statistics that never changes, and then its own again.

    Their flags for this would not do: in a worker, one normaliser's flag hides another's.
    """
    with contextlib.ExitStack() as restoring:
        for layer in layers(env):
            for name in _STATISTICS:
                own = vars(layer).get(name)
                if hasattr(own, "update"):
                    restoring.callback(setattr, layer, name, own)
                    setattr(layer, name, _frozen_copy(own))
                elif has_workers(layer) and all(call_workers(layer, "has_wrapper_attr", name)):
                    by_worker = list(layer.get_attr(name))
                    restoring.callback(_set_in_workers, layer, name, by_worker)
                    _set_in_workers(layer, name, [_frozen_copy(each) for each in by_worker])
        yield
