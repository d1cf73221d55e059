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
"""The most numbers that a context may hold."""
REACH = 100
"""How many training ranges away from its own a number of the context may lie."""
HEADROOM = 2
"""Multiplies a feature's largest value if the members differ in it, so that others fit too."""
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
        """The model's field that holds the number."""
        return self.path.partition(".")[0].partition("[")[0]


@dataclass(frozen=True)
class Coding:
    """How a suite observes its members: features that span them all, and a scaled context."""

    features: tuple[Feature, ...]
    """The members' own, with any that are not observed."""
    scales: tuple[Scale, ...]
    """One for each number of the context."""

    @property
    def context(self) -> Feature:
        """The context, as a feature that follows the members' own."""
        size = len(self.scales)
        return Feature(
            "context", high=1 + REACH, usual=1, grain=1 / 4, whole=False, size=size, low=-REACH
        )

    def context_of(self, model: Model) -> np.ndarray:
        """Return a model's numbers as the context shows them. Refuse a model that lacks one."""
        return _scaled_numbers(model, self.scales)


def _scaled_numbers(model: Model, scales: Sequence[Scale]) -> np.ndarray:
    """Return the model's number for each scale, as a share of the way from `low` to `high`."""
    numbers = _numbers(model, {scale.field for scale in scales})
    scaled = []
    for scale in scales:
        if not isinstance(numbers.get(scale.path), Real):
            raise InputError(
                f"The suite's context holds the number {scale.path}, which this "
                f"{model.slug()} model lacks. Use the members' form of {scale.field}."
            )
        scaled.append((numbers[scale.path] - scale.low) / (scale.high - scale.low))
    return np.array(scaled)


def shared_coding(models: Sequence[Model], context: bool) -> Coding:
    """Return the coding that spans all of `models`.

    If no `context` is to be shown, a difference that a context could not hold is let through.
    """
    scales: list[Scale] = []
    for field in varying_fields(models):
        scales += _scales(models, field, needed=context)
    if len(scales) > MAX_CONTEXT:
        if context:
            raise TooLargeError(
                f"The members differ in {len(scales):,} numbers, and a context takes at most "
                f"{MAX_CONTEXT}. Vary fewer, or give context=False."
            )
        scales = []

    by_feature = zip(*map(known_features, models), strict=True)
    return Coding(features=tuple(map(_widest, by_feature)), scales=tuple(scales))


def varying_fields(models: Sequence[Model]) -> list[str]:
    """Return the names of the fields that are not the same in all of `models`."""
    first = models[0]._values()
    return [name for name in first if any(getattr(model, name) != first[name] for model in models)]


def hidden_fields(models: Sequence[Model], contexts: np.ndarray) -> list[str]:
    """Return the fields in which the members differ in a way that `contexts` do not give away.

    `contexts` has a row for each member. A field is given away if its numbers are linear in them.
    """
    regressors = np.column_stack([np.ones(len(models)), contexts])
    hidden = []
    for field in varying_fields(models):
        scales = tuple(_scales(models, field, needed=False))
        if not scales:
            hidden.append(field)
            continue
        numbers = np.array([_scaled_numbers(model, scales) for model in models])
        fitted = regressors @ (np.linalg.pinv(regressors) @ numbers)
        if abs(fitted - numbers).max() > 10 * REDUNDANT:
            hidden.append(field)
    return hidden


def _widest(features: Sequence[Feature]) -> Feature:
    """Return one feature whose range and grain serve for each member's version of it."""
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
    """Return the parts of some of a model's fields, by path, such as `lifetime.scale`."""
    numbers = {}
    for field in fields:
        for path, part in numbers_in(getattr(model, field)).items():
            numbers[field + path] = part
    return numbers


def _scales(models: Sequence[Model], field: str, needed: bool) -> Iterator[Scale]:
    """Yield a scale for each number of a field that varies, unless earlier ones give it linearly.

    If the field differs in more than its numbers, it is refused where it is `needed`, and otherwise
    has no scales.
    """
    by_member = [_numbers(model, [field]) for model in models]
    first = by_member[0]
    varying = [path for path in first if any(own.get(path) != first[path] for own in by_member)]
    has_one_form = all(own.keys() == first.keys() for own in by_member)
    only_numbers_vary = has_one_form and all(
        isinstance(own[path], Real) for own in by_member for path in varying
    )
    if not only_numbers_vary:
        if not needed:
            return
        raise InputError(
            f"The members' {field} differs in more than its numbers, so the context cannot show "
            "it. Give it one form, length and family in all of them, or give context=False."
        )

    # Gram-Schmidt: the rows of `basis` are orthonormal, and span a constant and the numbers so far.
    basis = np.full((1, len(models)), len(models) ** -0.5)
    for path in varying:
        values = np.array([own[path] for own in by_member], float)
        if np.ptp(values) <= 1e-12 * abs(values).max():  # they differ by rounding alone
            continue
        residual = (values - values.min()) / np.ptp(values)
        residual -= basis @ residual @ basis
        if abs(residual).max() > REDUNDANT:
            basis = np.vstack([basis, residual / np.linalg.norm(residual)])
            yield Scale(path=path, low=float(values.min()), high=float(values.max()))


def action_coding(model: Model) -> object:
    """Return a value that two models share only if each action means the same in both."""
    space = model.action_space()
    if isinstance(space, spaces.Discrete):
        actions: np.ndarray = np.arange(space.n)
    elif isinstance(space, spaces.Box):
        actions = np.linspace(space.low, space.high, 7)  # a sample, from one corner to the other
    else:
        return space
    decisions = vars(model.decision(actions))
    return space, [np.asarray(part).tobytes() for part in decisions.values()]


def _terms(model: Model) -> dict[str, object]:
    """Return what all members must have in common, by the words that an error uses for it."""
    declared = model.declared
    # Ranges may differ, but not the length of a chain, nor the grid of whole values.
    forms = [
        (
            feature.name,
            feature.shape,
            feature.states and feature.high,
            feature.whole and feature.grain,
        )
        for feature in known_features(model)
    ]
    return {
        "horizon and discount": (declared.criterion, declared.horizon, model.step_limit),
        "coding of actions": action_coding(model),
        "coding of observations": (len(model.features), forms),
    }


def check_alike(models: Sequence[Model], first: Model) -> None:
    """Refuse, by its field, any difference from `first` that one coding cannot span."""
    if first.declared.interface:
        raise InputError("Tables cannot be the members of a suite. Score each in turn.")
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
    """Return the end of an error: the fields that make two models differ in `what`, and the fix.

    `what` is a key of `_terms`. If no field makes the difference alone, all that differ are named.
    """
    differing = varying_fields([first, other])
    alone = []
    for name in differing:
        with contextlib.suppress(InputError):  # it may be valid only along with other fields
            trial = type(first)(**first._values() | {name: getattr(other, name)})
            if _terms(trial)[what] != _terms(first)[what]:
                alone.append(name)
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
    """Return values that suit all of `models`, for fields whose defaults follow from the rest.

    These are the waits of renewal models: the finest `tick`, and the longest `max_interval`.
    """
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
    """Return the coding for members that have all been changed alike.

    It is the `former` one if they still fit it, so that splits still agree. Otherwise the features
    are worked out anew, and only the context is scaled as before.
    """
    check_alike(models, models[0])
    if all(_fits(known_features(model), former.features) for model in models):
        return former
    return Coding(features=shared_coding(models, context=False).features, scales=former.scales)


def _fits(own: Sequence[Feature], shared: Sequence[Feature]) -> bool:
    """Return whether the `shared` features can observe a model's `own` without changing meaning."""
    if len(own) != len(shared):
        return False
    for new, old in zip(own, shared, strict=True):
        same_form = (new.name, new.shape, new.whole) == (old.name, old.shape, old.whole)
        same_grid = not new.whole or new.grain == old.grain
        # A state of a chain, or a period, would mean something else in a longer range.
        needs_same_range = new.states or new.name == "period"
        in_range = new.high == old.high if needs_same_range else new.high <= old.high
        if not (same_form and same_grid and in_range):
            return False
    return True
