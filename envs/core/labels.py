"""Short labels for one state and one action, as `render` and `exact.regret` show them.

The defaults follow from a model's features and operations. A model with better ones registers them
in its own `labels.py`. Whole policies are put into sentences by `maintgym.explain`.
"""

import re
from functools import singledispatch
from typing import NamedTuple

import numpy as np

from maintgym.envs.core.model import Model


class Reading(NamedTuple):
    """One part of a state's label, such as "wear 3"."""

    name: str
    values: tuple[float, ...] = ()
    remark: str = ""
    digits: int = 5

    def __str__(self) -> str:
        numbers = (f"{value:.{self.digits}g}" for value in self.values)
        return " ".join(filter(None, (self.name, *numbers, self.remark)))


@singledispatch
def readings(model: Model, observation: np.ndarray) -> list[Reading]:
    """The parts of one observation's label. Periods count from 1 in text."""
    state = vars(model.read(observation))
    return [
        Reading(f.name.replace("_", " "), tuple(np.ravel(state[f.name] + (f.name == "period"))))
        for f in model.features
        if not f.derived
    ]


def state_label(model: Model, observation: np.ndarray) -> str:
    return ", ".join(map(str, readings(model, observation)))


@singledispatch
def action_label(model: Model, action: np.ndarray) -> str:
    """One action as a command: "do PM and make 15"."""
    if model.operations and np.ndim(action) == 0:
        return model.operations[int(action)]
    return f"take action {action}"


def third_person(command: str) -> str:
    """Turn "do PM and make 15" into "does PM and makes 15"."""
    return re.sub(r"(^| and )(\w+)", lambda m: m[0] + ("es" if m[2] == "do" else "s"), command)
