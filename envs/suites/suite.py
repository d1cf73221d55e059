"""A suite: models of one class, played as one model that draws a member for each episode."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Self, overload

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from maintgym.envs import catalog
from maintgym.envs.core import features as coding
from maintgym.envs.core.chosen import require, with_hidden
from maintgym.envs.core.declaration import Declaration, Filter, Named
from maintgym.envs.core.features import Feature
from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model, known_features
from maintgym.envs.engine.kernels import Kernels
from maintgym.envs.engine.stacking import Stacked, stacked
from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.suites.coding import (
    REACH,
    Coding,
    Scale,
    check_alike,
    check_within,
    rewidened,
    shared_coding,
    varying_fields,
)

MAX_MEMBERS = 10_000
ALTERED = " (altered)"


class Suite(Model, Sequence[Model]):
    """A sequence of models of one class, with one coding of observations and actions.

    As an environment, `maintgym/Suite-v0` draws a member at each reset. Scored, a suite gives each
    member's gap to its own optimum, and their mean.

    All members weigh equally, and each is solved only when it is scored. Pictures, advice and
    regret by state are for one member, such as `suite[0]`. `reset(options={"member": 3})` chooses
    the member, and `info["member"]` names it.

    `action_masks()` gives the member's own masks. Our learners use none on a suite, since an
    observation alone does not always determine them. In a renewal model the members must share one
    `tick` and one `max_interval`. Each member's reference rate is its own optimal rate, which is
    found to about 0.1% when it is first drawn. Give `reference_rate` a number to skip that.

    Args:
        models: From 1 to 10,000 models of one class. They must share their actions, horizon,
            discount and numbers of states.
        context: Whether observations end with the numbers in which the members differ, each scaled
            to run from 0 to 1. A number that follows linearly from others of its field is left
            out, and a random demand is given as its mean and variance.
        like: A suite whose spaces and scaling this one takes, such as the one used in training.
        name: What results call it.

    Raises:
        InputError: There are no models, or they cannot share a coding. The message names the field.
        TooLargeError: There are too many models.

    Example:
        >>> import maintgym
        >>> base = maintgym.envs.LotSizing.preset()
        >>> suite = maintgym.Suite([base.replace(pm_cost=cost) for cost in (100, 500, 900)])
        >>> suite.context_names, suite.observation_space().shape
        (('pm_cost',), (4,))
        >>> result = maintgym.exact.evaluate(suite, maintgym.exact.solve(base))
        >>> [round(gap, 2) for gap in result.gaps]
        [0.21, 0.0, 0.09]
    """

    models: Any
    context: bool
    like: Any
    name: str | None

    if TYPE_CHECKING:
        models: tuple[Model, ...]  # type: ignore[no-redef]
        like: Coding  # type: ignore[no-redef]

    presets = {}

    def __init__(
        self,
        models: Iterable[Model],
        *,
        context: bool = True,
        like: Suite | None = None,
        name: str | None = None,
    ) -> None:
        members = _members(models)
        if context not in (True, False):
            raise InputError(f"context must be True or False, not {context!r}.")
        if isinstance(models, Suite) and like is None:
            like = models
        check_alike(members, like[0] if isinstance(like, Suite) else members[0])
        shared = shared_coding(members, context) if like is None else _coding_of(like)
        super().__init__(models=members, context=bool(context), like=shared, name=name)
        if like is not None:
            check_within(members, shared)
        if abs(self._contexts - 0.5).max(initial=0) > REACH:
            path = self.context_names[abs(self._contexts).max(axis=0).argmax()]
            raise InputError(
                f"{path} lies over {REACH} times the range of the suite given as like from that "
                "range. Widen it there, or give context=False."
            )

    @classmethod
    def preset(cls, name: str | None = None, /, **fields: object) -> Self:
        """A suite has no presets, whatever the `name` and `fields`."""
        raise InputError("A suite is named by its model and split, such as lot-sizing@test.")

    # As a sequence.

    def __len__(self) -> int:
        return len(self.models)

    def __iter__(self) -> Iterator[Model]:  # type: ignore[override]
        return iter(self.models)

    @overload
    def __getitem__(self, index: int) -> Model: ...

    @overload
    def __getitem__(self, index: slice) -> Suite: ...

    def __getitem__(self, index: int | slice) -> Model | Suite:
        """One member, or for a slice a suite with the same spaces."""
        if isinstance(index, slice):
            return Suite(self.models[index], context=self.context, like=self, name=self._altered)
        return self.models[index]

    @property
    def _altered(self) -> str | None:
        """The name for a part or a variant, which must not pass for the whole."""
        return self.name and self.name.removesuffix(ALTERED) + ALTERED

    def __repr__(self) -> str:
        named, hidden = f"{self.name}, " * bool(self.name), ", context=False" * (not self.context)
        return f"Suite({named}{len(self):,} {self[0].slug()} models{hidden})"

    __str__ = __repr__

    @cached_property
    def _hash(self) -> int:
        return hash((self.models, self.context))

    def __hash__(self) -> int:
        return self._hash

    def replace(self, /, **fields: Any) -> Self:
        """Copy the suite, with some fields changed.

        Args:
            **fields: `context`, `name` or `models`; or a field of the members, for all of them.

        Returns:
            The copy, whose context is scaled as before.

        Raises:
            InputError: A field is unknown, or a value is out of range.
        """
        own = {name: fields.pop(name, value) for name, value in self._values().items()}
        scaled = {scale.field for scale in self.like.scales}
        if own["context"] and not self.context and set(varying_fields(self)) - scaled:
            own["like"] = None  # it was made without a context, for want of one
        if fields:
            models = [model.replace(**fields) for model in own["models"]]
            own |= {"models": models, "name": self._altered}
            own["like"] = rewidened(self.like, models)
        return self if own == self._values() else type(self)(**own)

    def to_dict(self) -> PlainData:
        """The members and their coding as plain data, from which the class builds an equal suite.

        Raises:
            InputError: A field holds a SciPy distribution of your own class.
        """
        models = [{"model": model.slug(), "fields": model.to_dict()} for model in self]
        return self._values() | {"models": models, "like": asdict(self.like)}

    # The context.

    @property
    def context_names(self) -> tuple[str, ...]:
        """What each number of the context is, such as `pm_cost` or `demand[0].mean`."""
        return tuple(scale.path for scale in self.like.scales) * self.context

    def context_of(self, model: Model) -> np.ndarray:
        """Find the context that a machine would be observed with, whether or not it is a member.

        Args:
            model: A model of the members' class.

        Returns:
            A number for each of `context_names`.

        Raises:
            InputError: The model lacks one of those numbers.
        """
        return self.like.context_of(model) if self.context else np.zeros(0)

    @cached_property
    def _contexts(self) -> np.ndarray:
        return np.array([self.context_of(model) for model in self])

    @cached_property
    def central_member(self) -> int:
        """The number of the member that is nearest to the mean, in the numbers that vary."""
        numbers = np.array([self.like.context_of(model) for model in self])
        return int(((numbers - numbers.mean(axis=0)) ** 2).sum(axis=1).argmin())

    def members_shown(self, observations: np.ndarray) -> np.ndarray:
        """The member whose context each of a batch of `observations` ends with."""
        numbers = self._by_context
        ends = np.asarray(observations, np.float32)[:, self._visible :]
        try:
            return np.array([numbers[row.tobytes()] for row in ends])
        except KeyError:
            raise InputError("An observation has the context of no member of the suite.") from None

    @cached_property
    def _by_context(self) -> dict[bytes, int]:
        numbers = {row.tobytes(): k for k, row in enumerate(self._contexts.astype(np.float32))}
        if len(numbers) < len(set(self)):
            raise InputError(
                "The observations do not show which member they are of. Ask the policy with "
                'predict(observation, member=info["member"]), or give context=True.'
            )
        return numbers

    def by_member(self, known: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """For each member in `known`: its number, its rows, and its own coding of them."""
        state = coding.split(known_features(self), coding.decode(known_features(self), known))
        for number, rows in rows_by_number(state["member"]):
            own = known_features(self[number])
            values = coding.join(own, {f.name: state[f.name][rows] for f in own})
            yield number, rows, coding.encode(own, values)

    # As a model.

    @property
    def cost_kinds(self) -> tuple[str, ...]:  # type: ignore[override]
        return self[0].cost_kinds

    @cached_property
    def _visible(self) -> int:
        return sum(feature.width for feature in self[0].features)

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        context = (self.like.context,) * bool(self.context_names)
        return (*self.like.features[: len(self[0].features)], *context)

    @cached_property
    def declared(self) -> Declaration:
        each, first = [model.declared for model in self], self[0].declared
        member = Feature("member", len(self) - 1, usual=1)
        unobserved = (*self.like.features[len(self[0].features) :], member)
        own_at = sum(feature.width for feature in (*self.features, *unobserved))

        def moved(columns: Mapping[str, Any]) -> dict[str, slice]:
            return {k: slice(own_at + at.start, own_at + at.stop) for k, at in columns.items()}

        failure_costs = first.failure_costs and {
            kind: max((one.failure_costs or {}).get(kind, 0) for one in each)
            for kind in self.cost_kinds
            if any(kind in (one.failure_costs or {}) for one in each)
        }
        return Declaration(
            first.criterion,
            first.horizon,
            failure_costs=failure_costs,
            unobserved=unobserved,
            reported={"member": own_at - 1, **moved(first.reported)},
            secret=moved(first.secret),
            filter_of=first.filter_of and self._filter_of,
            batch_size=first.batch_size,
        )

    def _filter_of(self, other: Model) -> Filter | None:
        """A filter reads the policy's own matrices, and of the member only its initial belief."""
        filters = [model.declared.filter_of and model.declared.filter_of(other) for model in self]
        if (first := next(filter(None, filters), None)) is None:
            return None

        def of_each(before: Named | None, now: Named, step: Named) -> Named:
            own = {name: np.array(values) for name, values in first(before, now, step).items()}
            if before is None and "member" in step and self._draws_like.any():
                for number, rows in rows_by_number(self._draws_like[step["member"]]):
                    for name, values in (filters[number] or first)(None, now, step).items():
                        own[name][rows] = values[rows]
            return own

        return of_each

    @cached_property
    def believes_as(self) -> Model | None:
        """Where wear is hidden and all members share their matrices, one that stands for all."""
        return self[0] if self[0].declared.filter_of and not self._filter_of(self[0]) else None

    @cached_property
    def parameters(self) -> Stacked:
        known = sum(feature.width for feature in known_features(self))
        unobserved = sum(feature.width for feature in self[0].declared.unobserved)
        members = stacked([model.kernels.parameters for model in self])
        return Stacked(members, known, self._visible, unobserved)

    @cached_property
    def kernels(self) -> Kernels:
        """The members' own loops. An observation alone masks nothing, since it names no member."""
        return self[0].kernels._replace(parameters=self.parameters)

    @property
    def gamma(self) -> float:
        return self[0].gamma

    @property
    def step_limit(self) -> int | None:
        return self[0].step_limit

    def action_space(self) -> spaces.Space:
        return self[0].action_space()

    def action(self, *args: Any, **decision: Any) -> np.ndarray:
        """The actions for a named `decision`, or for `args`, as any member codes them."""
        return self[0].action(*args, **decision)

    def decision(self, actions: ArrayLike) -> SimpleNamespace:
        return self[0].decision(actions)

    def start(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.start_of(rng, rng.integers(len(self), size=count))

    def start_of(self, rng: np.random.Generator, members: np.ndarray) -> np.ndarray:
        """An initial state for each of the numbers in `members`, drawn with `rng`."""
        own = self._drawn(members, lambda model, rows: model.start(rng, len(members[rows])))
        p, states = self.parameters, self._blank(own.shape[1]).take(members, axis=0)
        states[:, p.own_at :], states[:, : p.visible] = own, own[:, : p.visible]
        unobserved = slice(p.own_at - 1 - p.unobserved, p.own_at - 1)
        states[:, unobserved] = own[:, p.visible : p.visible + p.unobserved]
        return states

    def _blank(self, own: int) -> np.ndarray:
        """By member, a state with only the context and the member's number filled in."""
        p = self.parameters
        states = np.zeros((len(self), p.own_at + own))
        states[:, p.visible : p.visible + len(self.context_names)] = self._contexts
        states[:, p.own_at - 1] = np.arange(len(self))
        return states

    def draw_hidden(self, rng: np.random.Generator, state: SimpleNamespace) -> np.ndarray:
        own = known_features(self[0])
        known = coding.join(own, {f.name: getattr(state, f.name) for f in own})
        return self._drawn(state.member, lambda model, rows: with_hidden(model, known[rows], rng))

    def _drawn(self, members: np.ndarray, draw: Callable[[Model, Any], np.ndarray]) -> np.ndarray:
        """What `draw` gives for each member's rows, in as few calls as can be."""
        if not self._draws_like.any():
            return np.asarray(draw(self[0], slice(None)), float)
        groups = list(rows_by_number(self._draws_like[members]))
        parts = [draw(self[number], rows) for number, rows in groups]
        drawn = np.zeros((len(members), self._own_width))
        for (_, rows), part in zip(groups, parts, strict=True):
            drawn[rows, : part.shape[1]] = part
        return drawn

    @cached_property
    def _draws_like(self) -> np.ndarray:
        """For each member, the first that draws its initial and hidden states alike."""
        kind, first = type(self[0]), dict[object, int]()
        ours = all(f.__module__.startswith("maintgym.") for f in (kind.start, kind.draw_hidden))
        keys = (model.declared.draws_from if ours else None for model in self)
        return np.array(
            [k if key is None else first.setdefault(key, k) for k, key in enumerate(keys)]
        )

    @cached_property
    def _own_width(self) -> int:
        rng = np.random.default_rng(0)  # only the widths of what it draws are used
        return max(self[k].start(rng, 1).shape[1] for k in np.unique(self._draws_like).tolist())

    def complete_state(self, state: SimpleNamespace) -> None:
        state.context = self._contexts[state.member]
        for number, rows in rows_by_number(state.member):
            own = known_features(self[number])
            part = SimpleNamespace(**{f.name: getattr(state, f.name)[rows] for f in own})
            for f in own:
                rule = f"{f.name} must be at most {f.high:g} in member {number}"
                require(getattr(part, f.name) <= f.high * (1 + 1e-6), rule)
            self[number].complete_state(part)
            for name, values in vars(part).items():
                getattr(state, name)[rows] = values
        if not self.context_names:
            del state.context


def class_named(name: str) -> type[Model]:
    """Return the class that a name stands for: `Suite`, or a model's from the catalog."""
    key = catalog.key_of(name)
    if key == Suite.slug() and not catalog.is_added(key):
        return Suite
    return catalog.find(name)


def members_of(model: Model) -> Sequence[Model]:
    """Return the members of a suite. Any other model is its own one member."""
    return model.models if isinstance(model, Suite) else (model,)


def member_class(model: Model) -> type[Model]:
    """Return the class of a model or, for a suite, of its members."""
    return type(members_of(model)[0])


def title(model: Model) -> str:
    """What results call a model."""
    if not isinstance(model, Suite):
        return model.slug()
    return model.name or f"suite of {len(model):,} {model[0].slug()} models"


def require_single(model: Model, what: str) -> Model:
    if isinstance(model, Suite):
        raise InputError(f"{what} is for one model, and not a suite. Give it a member: suite[0].")
    return model


def rows_by_number(numbers: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    order = np.argsort(numbers, kind="stable")
    distinct, firsts = np.unique(numbers[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, firsts[1:]), strict=False)


def _members(models: object) -> tuple[Model, ...]:
    if (
        isinstance(models, str | Mapping)
        or not isinstance(models, Iterable)
        or (isinstance(models, Model) and not isinstance(models, Suite))
    ):
        raise InputError(f"A suite needs a list of models, not {models!r:.60}.")
    given = tuple(itertools.islice(models, MAX_MEMBERS + 1))
    if len(given) > MAX_MEMBERS:
        raise TooLargeError(f"models: a suite takes at most {MAX_MEMBERS:,} members. Give fewer.")
    if not given:
        raise InputError("models is empty. A suite needs at least one member.")
    return tuple(itertools.starmap(_member, enumerate(given)))


def _member(number: int, given: object) -> Model:
    if isinstance(given, Mapping) and given.keys() == {"model", "fields"}:  # as `to_dict` has it
        given = catalog.find(given["model"])(**given["fields"])
    if isinstance(given, Suite) or not isinstance(given, Model):
        raise InputError(
            f"Member {number} is {given!r:.60}. Each must be one model, such as "
            "envs.LotSizing.preset(pm_cost=300)."
        )
    return given


def _coding_of(like: object) -> Coding:
    if isinstance(like, Mapping):  # as `to_dict` has it
        features = tuple(Feature(**feature) for feature in like["features"])
        return Coding(features, tuple(Scale(**scale) for scale in like["scales"]))
    if not isinstance(like, Suite | Coding):
        raise InputError(f"like must be a suite, not {like!r:.60}.")
    return like.like if isinstance(like, Suite) else like
