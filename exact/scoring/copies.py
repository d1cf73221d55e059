"""Copies the stack that a model is being trained in, so that playing it disturbs no training.

`copy.deepcopy` will not do: it fails on a monitor's open file, and `VecNormalize` leaves its
environment out of a copy.

A stack is an environment with all its wrappers, and a layer is any one of them. The model in
training is the learner, such as one of Stable-Baselines3 (SB3), and not a `Model`.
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
"""What a copy shares with its original, since playing does not change it."""
_PLAIN = (str, bytes, int, float, tuple, list, dict, type(None), types.CellType)
"""What can always be pickled, and so needs no trial."""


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
    """Pickles a stack, and leaves a reference wherever an object is not to be copied.

    A lambda is copied with all that it refers to, since that may be a layer or a generator.
    `stand_ins` holds what the copy gets in place of an object, by the object's id. It is added to.
    """

    def __init__(self, file: io.BytesIO, stand_ins: dict[int, object]) -> None:
        super().__init__(file, PROTOCOL)
        self.stand_ins = stand_ins

    def persistent_id(self, item: object) -> int | None:
        """Return the key of the item's stand-in, or None if the item is to be copied."""
        key = id(item)
        if type(item) not in _PLAIN and key not in self.stand_ins:
            if isinstance(item, _SHARED):
                self.stand_ins[key] = item
            elif isinstance(item, Window) or not _can_copy(item):
                self.stand_ins[key] = _Nothing()
                self.stand_ins[-key] = item  # kept alive, so that its id is not used again
        return key if key in self.stand_ins else None

    def reducer_override(self, item: object) -> Any:
        """Pickle a wrapper as all its attributes, whatever its own pickling would leave out."""
        if not is_env(item) or isinstance(item, ModelEnv):
            return super().reducer_override(item)
        new_instance = vars(copyreg)["__newobj__"]
        # As from `__reduce__`. The two Nones are for the items of a list and of a dictionary.
        return new_instance, (type(item),), vars(item), None, None, _set_attributes


def _can_copy(item: object) -> bool:
    """Return whether the item itself can be pickled, whatever it holds."""
    try:
        item.__reduce_ex__(PROTOCOL)
    except (TypeError, RuntimeError, pickle.PicklingError):
        return callable(item)  # such as a ufunc, which is pickled by name
    return True


def _set_attributes(item: object, attributes: dict[str, object]) -> None:
    vars(item).update(attributes)


def copy_of(env: object) -> Layer:
    """Return a copy of a stack, which can be stepped without changing the original.

    Environments in other processes are replaced by new ones here, without their wrappers.
    """
    # `bottoms` gives the innermost layers that this process can reach.
    stand_ins = {id(each): _local_vector(each) for each in bottoms(env) if has_workers(each)}
    content = io.BytesIO()
    _Pickler(content, stand_ins).dump(env)

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, key: int) -> object:
            return stand_ins[key]

    return Unpickler(io.BytesIO(content.getvalue())).load()


def _local_vector(vector: Layer) -> object:
    """Build a vector of bare environments in this process, like one that runs in workers."""
    model = vector.get_attr("model")[0]
    rate = vector.get_attr("reference_rate")[0]
    makers: list[Any] = [lambda: MaintenanceEnv(model, rate)]
    if is_sb3(vector):
        from stable_baselines3.common.vec_env import DummyVecEnv

        return DummyVecEnv(makers * len(vector.get_attr("model")))
    mode = vector.metadata["autoreset_mode"]
    return gym.vector.SyncVectorEnv(makers * vector.num_envs, autoreset_mode=mode)
