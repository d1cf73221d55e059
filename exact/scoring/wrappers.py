"""Which wrappers are known to leave a model's episodes as they are, and which are not.

A wrapper is known by its exact type, since a subclass may do anything. No other is looked into:
it is named, and the stack is played.
"""

import contextlib
import copy
import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from maintgym.envs.adapters.vector import MaintenanceVectorEnv
from maintgym.envs.core.model import Model
from maintgym.envs.lookup import Layer, bottoms, call_workers, has_workers, is_env, is_sb3, layers
from maintgym.exact.scoring.probes import unknown_in_workers

NEGLIGIBLE_TAIL = 1e-3
"""An episode may be cut once the discount has fallen to this."""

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
    "maintgym": {"MaintenanceEnv", "MaintenanceVectorEnv", "MaintenanceParallelEnv", "SB3VecEnv"},
}
_METHODS = {"step", "step_async", "step_wait", "reset", "observation", "action_masks"}
_STATISTICS = ("obs_rms", "ret_rms", "return_rms")


class Wrappers(NamedTuple):
    unknown: tuple[str, ...] = ()
    """The names of those that may change observations, actions, masks or endings."""
    normalisers: tuple[Layer, ...] = ()
    """Of observations, from the outside in."""
    in_workers: bool = False
    """Whether some unknown ones are in other processes."""


def _is_known(module: str, name: str) -> bool:
    return name in _KNOWN.get(module.partition(".")[0], ())


def _cuts(limit: int | None, model: Model | None) -> bool:
    if model is None:
        return True
    longest = model.step_limit or model.declared.horizon or math.inf
    return limit is not None and limit < longest and model.gamma**limit > NEGLIGIBLE_TAIL


def wrappers_of(env: object, model: Model | None) -> Wrappers:
    """`model` is the one that `env` holds, if that is known."""
    unknown, remote, normalisers = list[str](), list[str](), []
    for layer in layers(env) if is_env(env) else ():
        name = type(layer).__name__
        known = _is_known(type(layer).__module__, name) and not _METHODS & vars(layer).keys()
        if not known or (name == "TimeLimit" and _cuts(layer._max_episode_steps, model)):
            unknown.append(name)
        elif isinstance(layer, MaintenanceVectorEnv) and _cuts(layer.episode_limit, layer.model):
            unknown.append("max_episode_steps")
        elif name in NORMALISERS and vars(layer).get("norm_obs", True):
            normalisers.append(layer)
        if has_workers(layer):
            remote += unknown_in_workers(layer, _is_known)
    if any(len(bottoms(layer)) < len(bottoms(env)) for layer in normalisers):
        unknown.append("NormalizeObservation")  # each row has statistics of its own
    return Wrappers(tuple(dict.fromkeys(unknown + remote)), tuple(normalisers), bool(remote))


def normalised(normalisers: tuple[Layer, ...], observations: np.ndarray) -> np.ndarray:
    """What the normalisers would show, without adding to their statistics."""
    for layer in reversed(normalisers):
        if is_sb3(layer):
            observations = layer.normalize_obs(observations)
        else:
            spread = np.sqrt(layer.obs_rms.var + layer.epsilon)
            observations = ((observations - layer.obs_rms.mean) / spread).astype(np.float32)
    return observations


def _no_update(batch: np.ndarray) -> None:
    pass


def _still(statistics: Any) -> object:
    if isinstance(statistics, dict):  # of a dictionary of observations
        return {key: _still(part) for key, part in statistics.items()}
    still = copy.copy(statistics)
    still.update = _no_update
    return still


def _set_in_workers(vector: Layer, name: str, values: list[object]) -> None:
    if not is_sb3(vector):
        return vector.set_attr(name, values)
    for row, value in enumerate(values):  # SB3's own `set_attr` stops at the outermost wrapper
        vector.env_method("set_wrapper_attr", name, value, indices=row)
    return None


@contextlib.contextmanager
def statistics_held(env: object) -> Iterator[None]:
    """Give each normaliser a copy of its statistics that never changes, and then its own again.

    Their flags for this would not do: in a worker, one normaliser's flag hides another's.
    """
    with contextlib.ExitStack() as restoring:
        for layer in layers(env):
            for name in _STATISTICS:
                if hasattr(own := vars(layer).get(name), "update"):
                    restoring.callback(setattr, layer, name, own)
                    setattr(layer, name, _still(own))
                elif has_workers(layer) and all(call_workers(layer, "has_wrapper_attr", name)):
                    each, put = list(layer.get_attr(name)), partial(_set_in_workers, layer, name)
                    restoring.callback(put, each)
                    put([_still(statistics) for statistics in each])
        yield
