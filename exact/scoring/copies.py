"""Copies the stack that a model is being trained in, so that playing it disturbs no training.

`copy.deepcopy` will not do: it fails on a monitor's open file, and `VecNormalize` leaves its
environment out of a copy.
"""

import copyreg
import io
import pickle
import types
from typing import Any, Self

import cloudpickle
import gymnasium as gym

from maintgym.envs.adapters.base import ModelEnv, Window
from maintgym.envs.adapters.single import MaintenanceEnv
from maintgym.envs.core.model import Model
from maintgym.envs.lookup import Layer, bottoms, has_workers, is_env, is_sb3

PROTOCOL = 4  # the next hands arrays over as buffers, which would seem uncopyable
_SHARED = (type, types.CodeType, types.ModuleType, types.MappingProxyType, Model)
_PLAIN = (str, bytes, int, float, tuple, list, dict, type(None), types.CellType)


class _Nothing:
    """Stands in for a file, a window, a lock or anything else that cannot be copied."""

    def __call__(self, *args: object, **kwargs: object) -> Self:
        return self

    def __getattr__(self, name: str) -> Self:
        return self

    __enter__ = __call__

    def __exit__(self, *error: object) -> None:
        pass


class _Pickler(cloudpickle.Pickler):
    """A lambda is copied with all that it refers to, since that may be a layer or a generator."""

    def __init__(self, file: io.BytesIO, stand_ins: dict[int, object]) -> None:
        super().__init__(file, PROTOCOL)
        self.stand_ins = stand_ins

    def persistent_id(self, item: object) -> int | None:
        if type(item) not in _PLAIN and id(item) not in self.stand_ins:
            if isinstance(item, _SHARED):
                self.stand_ins[id(item)] = item
            elif isinstance(item, Window) or not _can_copy(item):
                self.stand_ins[id(item)] = _Nothing()
                self.stand_ins[-id(item)] = item  # kept alive, so that its id is not used again
        return id(item) if id(item) in self.stand_ins else None

    def reducer_override(self, item: object) -> Any:
        if not is_env(item) or isinstance(item, ModelEnv):
            return super().reducer_override(item)
        return vars(copyreg)["__newobj__"], (type(item),), vars(item), None, None, _set_attributes


def _can_copy(item: object) -> bool:
    try:
        item.__reduce_ex__(PROTOCOL)
    except (TypeError, RuntimeError, pickle.PicklingError):
        return callable(item)  # such as a ufunc, which is pickled by name
    return True


def _set_attributes(item: object, attributes: dict[str, object]) -> None:
    vars(item).update(attributes)


def copy_of(env: object) -> Layer:
    """Environments in other processes are replaced by new ones here, without their wrappers."""
    stand_ins = {id(bottom): _bare(bottom) for bottom in bottoms(env) if has_workers(bottom)}
    content = io.BytesIO()
    _Pickler(content, stand_ins).dump(env)

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, key: int) -> object:
            return stand_ins[key]

    return Unpickler(io.BytesIO(content.getvalue())).load()


def _bare(vector: Layer) -> object:
    model, rate = (vector.get_attr(name)[0] for name in ("model", "reference_rate"))
    makers: list[Any] = [lambda: MaintenanceEnv(model, rate)]
    if not is_sb3(vector):
        mode = vector.metadata["autoreset_mode"]
        return gym.vector.SyncVectorEnv(makers * vector.num_envs, autoreset_mode=mode)
    from stable_baselines3.common.vec_env import DummyVecEnv

    return DummyVecEnv(makers * len(vector.get_attr("model")))
