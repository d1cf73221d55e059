"""The coding that a suite's members share: common features, and a context of what varies.

Features take the widest range of any member. Actions cannot be widened in that way, since a member
would then be another problem with another optimum. So members whose actions differ are refused.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from gymnasium import spaces

from maintgym.envs.core.features import Feature
from maintgym.envs.core.fields import PlainData, numbers_in
from maintgym.envs.core.model import Model, known_features
from maintgym.envs.errors import InputError, TooLargeError

MAX_CONTEXT = 500
REACH = 100
"""How many training ranges away from its own a number of the context may lie."""
HEADROOM = 2
"""On the largest value of a feature where the members differ in it, so that others fit too."""
REDUNDANT = 1e-3
"""A number is redundant if others of its field give it linearly, to this share of its range."""


@dataclass(frozen=True)
class Scale:
    """One number of the context, which is observed as 0 at `low` and as 1 at `high`."""

    path: str
    """Such as `pm_cost`, `transitions[0][0]` or `lifetime.scale`."""
    low: float
    high: float

    @property
    def field(self) -> str:
        return self.path.partition(".")[0].partition("[")[0]


@dataclass(frozen=True)
class Coding:
    features: tuple[Feature, ...]
    """The members' own, with any that are not observed."""
    scales: tuple[Scale, ...]

    @property
    def context(self) -> Feature:
        size = len(self.scales)
        return Feature("context", 1 + REACH, 1, grain=1 / 4, whole=False, size=size, low=-REACH)

    def context_of(self, model: Model) -> np.ndarray:
        numbers = _numbers(model, {scale.field for scale in self.scales})
        for scale in self.scales:
            if not isinstance(numbers.get(scale.path), Real):
                raise InputError(
                    f"The suite's context holds the number {scale.path}, which this "
                    f"{model.slug()} model lacks. Use the members' form of {scale.field}."
                )
        return np.array([(numbers[s.path] - s.low) / (s.high - s.low) for s in self.scales])


def shared_coding(models: Sequence[Model], context: bool) -> Coding:
    """Without `context`, fields that differ in more than numbers are let through."""
    each = zip(*map(known_features, models), strict=True)
    scales = tuple(s for name in varying_fields(models) for s in _scales(models, name, context))
    if len(scales) > MAX_CONTEXT:
        if not context:
            return Coding(tuple(map(_widest, each)), ())
        raise TooLargeError(
            f"The members differ in {len(scales):,} numbers, and a context takes at most "
            f"{MAX_CONTEXT}. Vary fewer, or give context=False."
        )
    return Coding(tuple(map(_widest, each)), scales)


def varying_fields(models: Sequence[Model]) -> list[str]:
    first = models[0]._values()
    return [name for name in first if any(getattr(m, name) != first[name] for m in models)]


def hidden_fields(models: Sequence[Model], contexts: np.ndarray) -> list[str]:
    """The fields in which the members differ in a way that their `contexts` do not give away."""
    shown, hidden = np.column_stack([np.ones(len(models)), contexts]), []
    for field in varying_fields(models):
        scales = tuple(_scales(models, field, needed=False))
        numbers = np.array([Coding((), scales).context_of(model) for model in models])
        if (
            not scales
            or abs(shown @ (np.linalg.pinv(shown) @ numbers) - numbers).max() > 10 * REDUNDANT
        ):
            hidden.append(field)
    return hidden


def _widest(features: Sequence[Feature]) -> Feature:
    if len(set(features)) == 1:
        return features[0]
    highs = {feature.high for feature in features}
    return replace(
        features[0],
        high=max(highs) * (HEADROOM if len(highs) > 1 else 1),
        usual=max(feature.unit for feature in features),
        grain=min(feature.grain for feature in features),
    )


def _numbers(model: Model, fields: Iterable[str]) -> PlainData:
    return {
        name + path: part
        for name in fields
        for path, part in numbers_in(getattr(model, name)).items()
    }


def _scales(models: Sequence[Model], field: str, needed: bool) -> Iterator[Scale]:
    """A field's numbers that vary, less those that follow from earlier ones."""
    each = [_numbers(model, [field]) for model in models]
    varying = [path for path in each[0] if any(one.get(path) != each[0][path] for one in each)]
    if any(one.keys() != each[0].keys() for one in each) or not all(
        isinstance(one[path], Real) for one in each for path in varying
    ):
        if not needed:
            return
        raise InputError(
            f"The members' {field} differs in more than its numbers, so the context cannot show "
            "it. Give it one form, length and family in all of them, or give context=False."
        )
    basis = np.full((1, len(models)), len(models) ** -0.5)
    for path in varying:
        values = np.array([one[path] for one in each], float)
        if np.ptp(values) <= 1e-12 * abs(values).max():  # they differ by rounding alone
            continue
        rest = (values - values.min()) / np.ptp(values)
        rest -= basis @ rest @ basis
        if abs(rest).max() > REDUNDANT:
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
            yield Scale(path, float(values.min()), float(values.max()))


def action_coding(model: Model) -> object:
    """Equal for two models only if each action stands for the same decision in both."""
    space = model.action_space()
    if isinstance(space, spaces.Discrete):
        actions: np.ndarray = np.arange(space.n)
    elif isinstance(space, spaces.Box):
        actions = np.linspace(space.low, space.high, 7)
    else:
        return space
    return space, [np.asarray(part).tobytes() for part in vars(model.decision(actions)).values()]


def _terms(model: Model) -> dict[str, object]:
    """What all members must have in common, by the words for it."""
    declared = model.declared
    shapes = [
        (f.name, f.shape, f.states and f.high, f.whole and f.grain) for f in known_features(model)
    ]
    return {
        "horizon and discount": (declared.criterion, declared.horizon, model.step_limit),
        "coding of actions": action_coding(model),
        "coding of observations": (len(model.features), shapes),
    }


def check_alike(models: Sequence[Model], first: Model) -> None:
    """Refuse, by its field, any difference from `first` that one coding cannot span."""
    wanted = _terms(first)
    for number, model in enumerate(models):
        if type(model) is not type(first):
            raise InputError(
                f"A suite's members must be of one class, and member {number} is "
                f"{model.slug()} where others are {first.slug()}. Make a suite of each."
            )
        for what, term in _terms(model).items():
            if term != wanted[what]:
                raise InputError(
                    f"A suite's members must share one {what}, and member {number} differs in "
                    f"{_culprits(first, model, what, models)}"
                )


def _culprits(first: Model, other: Model, what: str, models: Sequence[Model]) -> str:
    """The fields that make the difference, each by itself if it can; and the fix."""
    differing, alone = varying_fields([first, other]), []
    for name in differing:
        with contextlib.suppress(InputError):  # it may be valid only along with other fields
            trial = type(first)(**first._values() | {name: getattr(other, name)})
            alone += [name] * (_terms(trial)[what] != _terms(first)[what])
    names = alone or differing
    derived = [name for name in names if type(first).model_fields[name].default_factory]
    if not derived:
        return f"{' and '.join(names)}. Give all members the same, or make a suite of each kind."
    common = ", ".join(f"{name}={value:g}" for name, value in common_defaults(models).items())
    return (
        f"{' and '.join(names)}, whose default follows from the other fields. Give all members "
        f"the same, such as {common}."
    )


def common_defaults(models: Sequence[Model]) -> dict[str, float]:
    """For the waits of renewal models: the finest tick, and the longest interval."""
    widest = {"tick": min, "max_interval": max}
    fields = type(models[0]).model_fields
    return {
        name: choose(getattr(model, name) for model in models)
        for name, choose in widest.items()
        if name in fields and fields[name].default_factory
    }


def check_within(models: Sequence[Model], coding: Coding) -> None:
    """Refuse members that an inherited coding would clip."""
    for number, model in enumerate(models):
        for own, shared in zip(known_features(model), coding.features, strict=True):
            if own.high > shared.high:
                raise InputError(
                    f"The {own.name} of member {number} reaches {own.high:g}, and the suite given "
                    f"as like observes at most {shared.high:g}. Add such a member to that suite."
                )


def rewidened(former: Coding, models: Sequence[Model]) -> Coding:
    """The coding for members that have all been changed alike, so that splits still agree."""
    check_alike(models, models[0])
    own = known_features(models[0])
    alike = [(f.name, f.shape) for f in own] == [(f.name, f.shape) for f in former.features]
    fit = alike and all(
        new.high <= old.high
        and (new.high == old.high or not (new.states or new.name == "period"))
        and (new.whole, new.whole and new.grain) == (old.whole, old.whole and old.grain)
        for model in models
        for new, old in zip(known_features(model), former.features, strict=True)
    )
    return former if fit else Coding(shared_coding(models, False).features, former.scales)
