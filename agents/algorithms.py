"""The algorithms by name, and the settings that each starts from."""

from __future__ import annotations

import json
import pkgutil
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from maintgym.agents.tuned import tuned_settings
from maintgym.envs import catalog
from maintgym.envs.core.names import slug
from maintgym.envs.errors import InputError, require_extra, unknown, whole_number

if TYPE_CHECKING:  # the command's help reads the names, and must not wait for Numba
    from maintgym.agents.learner import Learner
    from maintgym.envs.core.model import Model


class LearnerEntry(NamedTuple):
    """Where to find an algorithm's learner, and what must be installed for it."""

    class_path: str
    """As "module:Class". It is imported only when it is used, since torch is slow to load."""
    extra: str | None = None
    """The package's extra that it needs, if any."""


_DEEP = LearnerEntry("maintgym.agents.deep.learner:DeepLearner", extra="agents")
ALGORITHMS = {
    "ppo": _DEEP,
    "recurrent-ppo": _DEEP,
    "dqn": _DEEP,
    "sac": _DEEP,
    "q-learning": LearnerEntry("maintgym.agents.q_learning:QLearner"),
    "rollout": LearnerEntry("maintgym.agents.rollout.learner:RolloutLearner"),
}
"""A line here registers a learner."""


def learner_class(algorithm: str) -> type[Learner]:
    """Import and return an algorithm's learner. Refuse an unknown name or a missing extra."""
    if algorithm not in ALGORITHMS:
        raise unknown("algorithm", algorithm, ALGORITHMS)
    entry = ALGORITHMS[algorithm]
    if entry.extra:
        require_extra(entry.extra, algorithm)
    return pkgutil.resolve_name(entry.class_path)


def settings_for(algorithm: str, model: Model, given: Mapping[str, object]) -> dict[str, Any]:
    """Return all the settings for a run, as an agent's file would hold them.

    Those that are `given` override those tuned for the model, which override the defaults.
    """
    # Imported here, since the command's help reads this module and must not wait for Numba.
    from maintgym.envs.suites.suite import Suite, member_class

    defaults = {"gamma": model.gamma, **learner_class(algorithm).defaults[algorithm]}
    # A suite, which is a set of models of one class, takes the tuned settings of that class. The
    # tables may also have a key for a model whose state has a certain field.
    names = [slug(name) for name in catalog.built_in_ancestors(member_class(model))]
    variants = [f"{name} with {feature.name}" for name in names for feature in model.features]
    steps = given.get("steps")
    settings = tuned_settings(
        algorithm,
        defaults,
        model_keys=names + variants,
        is_suite=isinstance(model, Suite),
        steps=None if steps is None else whole_number("steps", steps, 1),
    )

    for name, value in given.items():
        settings[name] = _as_json_value(name, value)
    return settings


def _as_json_value(name: str, value: object) -> Any:
    """Return a setting's value as it comes back from JSON. Refuse one that JSON cannot hold."""
    try:
        if hasattr(value, "tolist"):  # NumPy's arrays and numbers
            value = value.tolist()
        return json.loads(json.dumps(value, allow_nan=False))
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a finite number, text or a list, since settings are saved with "
            f"the agent; not {value!r}. For more freedom, train SB3 on agents.SB3VecEnv."
        ) from None
