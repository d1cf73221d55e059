"""Gymnasium's spec of an environment, in a form that Minari and others can store as JSON."""

import json
from dataclasses import fields, replace
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from maintgym.envs.core.fields import PlainData, plain
from maintgym.envs.core.model import Model
from maintgym.envs.suites.suite import class_named


def as_plain(model: Model) -> PlainData:
    """Return a model or a suite as plain data, which `from_plain` and `gym.make` both take."""
    return {"model": model.slug(), "fields": model.to_dict()}


def is_plain_model(given: object) -> bool:
    """Return whether something is what `as_plain` gives."""
    return isinstance(given, dict) and given.keys() == {"model", "fields"}


def from_plain(given: PlainData) -> Model:
    """Build the model or the suite that `as_plain` described."""
    return class_named(given["model"])(**given["fields"])


def _for_json(value: Any) -> object:
    """Return a keyword's value, or a part of one, that JSON lacks as one that it has."""
    if isinstance(value, Model):
        return as_plain(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    made_plain = plain("A keyword", value)  # such as a distribution of SciPy's
    if made_plain is value:
        raise TypeError(f"Object of type {type(value).__name__} is not JSON serializable")
    return made_plain


class StorableSpec(EnvSpec):
    """A spec whose keywords may hold models and arrays. They become plain data in its JSON."""

    def to_json(self) -> str:
        plain_keywords = json.loads(json.dumps(self.kwargs, default=_for_json))
        return EnvSpec.to_json(replace(self, kwargs=plain_keywords))


def storable(spec: EnvSpec) -> EnvSpec:
    """Return a spec as it is if JSON can hold its keywords, and else as a `StorableSpec`."""
    try:
        json.dumps(spec.kwargs)
    except (TypeError, ValueError):
        return StorableSpec(
            **{each.name: getattr(spec, each.name) for each in fields(spec) if each.init}
        )
    return spec
