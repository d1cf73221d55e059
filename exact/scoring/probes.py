"""Three guesses about a user's objects, which released behaviour depends on.

Our rule is to measure or ask, and never to infer. These break it: each reads a sign that is
usually right, such as an attribute or a printed name. Programs written against released versions
rely on the answers, so the probes stay. They get no successors: where another fact is needed, take
an argument for it, or play the policy and see.

SB3 is Stable-Baselines3. A wrapper is unknown if it is not one whose effect on a policy's score is
known, so that the policy must be played through it.
"""

import re
from collections.abc import Callable, Mapping

import numpy as np

from maintgym.envs.adapters.batch import Batch
from maintgym.envs.core.model import Model
from maintgym.envs.lookup import CLOSED, Layer, call_workers
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.policies import Unwrapped

_HARMLESS_IN_WORKERS = {
    *("OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "Monitor"),
    *("ClipReward", "NormalizeReward", "FlattenObservation", "FailuresAsCost"),
}
"""These have no state that matters, and no argument that a worker could fail to send."""
_OUR_ENV = re.compile(r"<MaintenanceEnv(InOwnSpaces)?( instance|<[^<>]*>)>+$")
"""How the environment at the bottom is printed, without a spec or with one."""


def learnt_here(policy: object) -> bool:
    """Guess whether an SB3 model has done all its learning in this process.

    It gets a logger when it learns. So one that has steps and no logger has come from a file.
    """
    return hasattr(policy, "logger") or getattr(policy, "num_timesteps", None) == 0


def acts_for_all(policy: Unwrapped, model: Model) -> bool:
    """Guess whether a function takes PettingZoo's observations by agent, and acts for them all.

    It is called once with such a dictionary, to see whether it answers with one.
    """
    team = model.declared.components
    if team is None or isinstance(policy, Mapping | Actor) or hasattr(policy, "predict"):
        return False
    batch = Batch(model, 1)
    batch.restart(np.random.default_rng(0), batch.everyone)
    # `team.columns` has each agent's columns of the model's observation.
    by_agent = dict(zip(team.names, batch.observations[0, team.columns], strict=True))
    try:
        answer = policy(by_agent)
    except Exception:  # it is then asked with the model's own, where a true fault shows again
        return False
    return isinstance(answer, Mapping)


def unknown_in_workers(vector: Layer, is_known: Callable[[str, str], bool]) -> list[str]:
    """Guess the names of the unknown wrappers in a vector's worker processes.

    Their types cannot be seen from here. But a worker shows its wrappers' names when it is printed,
    and their modules in its `spec`. `is_known` takes a wrapper's module and name.
    """
    try:
        printed = call_workers(vector, "__str__")
    except CLOSED:
        return [f"closed {type(vector).__name__}"]
    wrappers = [_OUR_ENV.sub("", text) for text in printed]
    names = [name for text in wrappers for name in re.findall(r"<(\w+)", text)]
    if unknown := [name for name in names if name not in _HARMLESS_IN_WORKERS]:
        return unknown

    # The names are harmless, but a user's class may have taken one of them.
    specs = vector.get_attr("spec")
    if None in specs:
        return names
    listed = [wrapper for spec in specs for wrapper in spec.additional_wrappers]
    classes = [wrapper.entry_point.split(":") for wrapper in listed]
    return [name for module, name in classes if not is_known(module, name)]
