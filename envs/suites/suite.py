"""A suite: models of one class, played as one model that draws a member for each episode.

A row of state is laid out as follows, with the member's own state from the column `own_at` on:

    visible | context | unobserved | member's number || visible | unobserved | hidden

The agent observes the visible columns and the context, which is the numbers in which the members
differ. The optimum also knows the unobserved ones and the member. Once a suite is built, its `like`
is a `Coding`: features that span all the members, and a scale for each number of the context.
"""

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
from maintgym.envs.core.features import Feature, total_width
from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model, known_features
from maintgym.envs.engine.compiling import is_ours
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
"""Ends the name of a part or a variant of a named suite."""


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
        >>> [round(abs(gap), 2) for gap in result.gaps]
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
        # The range of `like` is scaled to run from 0 to 1, so 0.5 is its middle.
        if abs(self._contexts - 0.5).max(initial=0) > REACH:
            path = self.context_names[abs(self._contexts).max(axis=0).argmax()]
            raise InputError(
                f"{path} lies over {REACH} times the range of the suite given as like from that "
                "range. Widen it there, or give context=False."
            )

    @classmethod
    def preset(cls, name: str | None = None, /, **fields: object) -> Self:
        """Refuse, whatever the `name` and `fields`, since a suite has no presets."""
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
        """Return one member, or for a slice a suite with the same spaces."""
        if isinstance(index, slice):
            return Suite(self.models[index], context=self.context, like=self, name=self._altered)
        return self.models[index]

    @property
    def _altered(self) -> str | None:
        """The name for a part or a variant, which must not pass for the whole."""
        return self.name and self.name.removesuffix(ALTERED) + ALTERED

    def __repr__(self) -> str:
        named = f"{self.name}, " if self.name else ""
        hidden = "" if self.context else ", context=False"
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
        # The suite's own fields are taken out of `fields`, which leaves those of the members.
        own = {name: fields.pop(name, value) for name, value in self._values().items()}

        scaled = {scale.field for scale in self.like.scales}
        gains_context = own["context"] and not self.context
        if gains_context and set(varying_fields(self)) - scaled:
            own["like"] = None  # its coding lacks some of the context, so work out a new one

        if fields:
            own["models"] = [model.replace(**fields) for model in own["models"]]
            own["name"] = self._altered
            own["like"] = rewidened(self.like, own["models"])
        return self if own == self._values() else type(self)(**own)

    def to_dict(self) -> PlainData:
        """Return the members and their coding as plain data, which builds an equal suite.

        Raises:
            InputError: A field holds a SciPy distribution of your own class.
        """
        models = [{"model": model.slug(), "fields": model.to_dict()} for model in self]
        return self._values() | {"models": models, "like": asdict(self.like)}

    # The context.

    @property
    def context_names(self) -> tuple[str, ...]:
        """What each number of the context is, such as `pm_cost` or `demand[0].mean`."""
        return tuple(scale.path for scale in self.like.scales) if self.context else ()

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
        """The members' contexts, a row for each."""
        return np.array([self.context_of(model) for model in self])

    @cached_property
    def central_member(self) -> int:
        """The number of the member that is nearest to the mean, in the numbers that vary."""
        numbers = np.array([self.like.context_of(model) for model in self])
        squared_distances = ((numbers - numbers.mean(axis=0)) ** 2).sum(axis=1)
        return int(squared_distances.argmin())

    def members_shown(self, observations: np.ndarray) -> np.ndarray:
        """Return the number of the member whose context each of `observations` ends with."""
        numbers = self._by_context
        contexts = np.asarray(observations, np.float32)[:, self._visible :]
        try:
            return np.array([numbers[row.tobytes()] for row in contexts])
        except KeyError:
            raise InputError("An observation has the context of no member of the suite.") from None

    @cached_property
    def _by_context(self) -> dict[bytes, int]:
        """Each member's number, by the bytes of its context as that is observed."""
        observed = self._contexts.astype(np.float32)
        numbers = {row.tobytes(): number for number, row in enumerate(observed)}
        if len(numbers) < len(set(self)):
            raise InputError(
                "The observations do not show which member they are of. Ask the policy with "
                'predict(observation, member=info["member"]), or give context=True.'
            )
        return numbers

    def by_member(self, known: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Split rows of `known`, which hold observations and then the unobserved, by member.

        It yields each member's number, the indices of its rows, and those rows in its own coding.
        """
        features = known_features(self)
        state = coding.split(features, coding.decode(features, known))
        for number, rows in rows_by_number(state["member"]):
            own = known_features(self[number])
            fields = {feature.name: state[feature.name][rows] for feature in own}
            yield number, rows, coding.encode(own, coding.join(own, fields))

    # As a model.

    @property
    def cost_kinds(self) -> tuple[str, ...]:  # type: ignore[override]
        return self[0].cost_kinds

    @cached_property
    def _visible(self) -> int:
        """How many columns a member's features take. The context follows them."""
        return total_width(self[0].features)

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        shared = self.like.features[: len(self[0].features)]
        return (*shared, self.like.context) if self.context_names else shared

    @cached_property
    def declared(self) -> Declaration:
        # The optimum knows which member is played, so its number is an unobserved feature.
        first = self[0].declared
        member = Feature("member", high=len(self) - 1, usual=1)
        unobserved = (*self.like.features[len(self[0].features) :], member)
        own_at = total_width((*self.features, *unobserved))

        def moved(columns: Mapping[str, Any]) -> dict[str, slice]:
            """Return where slices of a member's own state lie in the suite's."""
            return {key: slice(own_at + at.start, own_at + at.stop) for key, at in columns.items()}

        return Declaration(
            criterion=first.criterion,
            horizon=first.horizon,
            failure_costs=first.failure_costs and _highest_failure_costs(self.models),
            unobserved=unobserved,
            reported={"member": own_at - 1, **moved(first.reported)},
            secret=moved(first.secret),
            filter_of=first.filter_of and self._filter_of,
            batch_size=first.batch_size,
            counts_failures=first.counts_failures,
            smoothing=next(filter(None, (model.declared.smoothing for model in self)), None),
        )

    def _filter_of(self, other: Model) -> Filter | None:
        """Return how a policy that was made for `other` works out its beliefs in this suite.

        It is None if the policy can take every member's observations as they are. A filter reads
        the policy's own matrices, and of the member only its initial belief. So one member's filter
        serves for all, except where an episode starts.
        """
        filters = [model.declared.filter_of and model.declared.filter_of(other) for model in self]
        common = next(filter(None, filters), None)
        if common is None:
            return None

        def update(before: Named | None, now: Named, step: Named) -> Named:
            """Return the state that the policy believes in.

            `before` is what this returned a step ago, or None at the start. `now` is the observed
            state. `step`, unless empty, has each row's member, last action and reported signals.
            """
            state = {name: np.array(values) for name, values in common(before, now, step).items()}
            # Members that draw unlike member 0 may start from other beliefs, so they use their own
            # filters for the start.
            if before is None and "member" in step and self._draws_like.any():
                for number, rows in rows_by_number(self._draws_like[step["member"]]):
                    own_filter = filters[number] or common
                    for name, values in own_filter(None, now, step).items():
                        state[name][rows] = values[rows]
            return state

        return update

    @cached_property
    def believes_as(self) -> Model | None:
        """Where wear is hidden and all members share their matrices, one that stands for all.

        A policy that was made for the suite keeps its beliefs elsewhere by that member's matrices.
        """
        return self[0] if self[0].declared.filter_of and not self._filter_of(self[0]) else None

    @cached_property
    def parameters(self) -> Stacked:
        return Stacked(
            members=stacked([model.kernels.parameters for model in self]),
            own_at=total_width(known_features(self)),
            visible=self._visible,
            unobserved=total_width(self[0].declared.unobserved),
        )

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
        """Return the actions for a named `decision`, or for `args`, as any member codes them."""
        return self[0].action(*args, **decision)

    def decision(self, actions: ArrayLike) -> SimpleNamespace:
        return self[0].decision(actions)

    def start(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.start_of(rng, rng.integers(len(self), size=count))

    def start_of(self, rng: np.random.Generator, members: np.ndarray) -> np.ndarray:
        """Draw an initial state with `rng`, for each of the numbers in `members`."""
        own = self._drawn(members, lambda model, rows: model.start(rng, len(members[rows])))
        own_at = self.parameters.own_at
        visible = self.parameters.visible
        unobserved = self.parameters.unobserved

        # The columns are laid out as the top of this file describes.
        states = self._blank_states(own.shape[1]).take(members, axis=0)
        states[:, own_at:] = own
        states[:, :visible] = own[:, :visible]
        member_at = own_at - 1
        states[:, member_at - unobserved : member_at] = own[:, visible : visible + unobserved]
        return states

    def _blank_states(self, own_width: int) -> np.ndarray:
        """Return a state for each member, with only its context and its number filled in."""
        own_at = self.parameters.own_at
        states = np.zeros((len(self), own_at + own_width))
        states[:, self._visible : self._visible + len(self.context_names)] = self._contexts
        states[:, own_at - 1] = np.arange(len(self))
        return states

    def draw_hidden(self, rng: np.random.Generator, state: SimpleNamespace) -> np.ndarray:
        own = known_features(self[0])
        known = coding.join(own, {feature.name: getattr(state, feature.name) for feature in own})
        return self._drawn(state.member, lambda model, rows: with_hidden(model, known[rows], rng))

    def _drawn(self, members: np.ndarray, draw: Callable[[Model, Any], np.ndarray]) -> np.ndarray:
        """Return a member's own state for each of the numbers in `members`, in few calls.

        `draw(model, rows)` gives the states of those rows. It is called once for all the members
        that draw alike. Narrower states are padded with zeros.
        """
        if not self._draws_like.any():  # all draw as member 0 does
            return np.asarray(draw(self[0], slice(None)), float)
        groups = list(rows_by_number(self._draws_like[members]))
        parts = [draw(self[number], rows) for number, rows in groups]
        drawn = np.zeros((len(members), self._own_width))
        for (_, rows), part in zip(groups, parts, strict=True):
            drawn[rows, : part.shape[1]] = part
        return drawn

    @cached_property
    def _draws_like(self) -> np.ndarray:
        """For each member, the number of the first that draws initial and hidden states alike."""
        # A user's own `start` or `draw_hidden` may read more fields than `draws_from` says.
        kind = type(self[0])
        can_group = is_ours(kind.start) and is_ours(kind.draw_hidden)

        first_with: dict[object, int] = {}
        numbers = []
        for number, model in enumerate(self):
            key = model.declared.draws_from if can_group else None
            numbers.append(number if key is None else first_with.setdefault(key, number))
        return np.array(numbers)

    @cached_property
    def _own_width(self) -> int:
        """How many columns the widest of the members' own states has."""
        rng = np.random.default_rng(0)  # only the widths of what it draws are used
        numbers = np.unique(self._draws_like).tolist()
        return max(self[number].start(rng, 1).shape[1] for number in numbers)

    def complete_state(self, state: SimpleNamespace) -> None:
        state.context = self._contexts[state.member]
        # Each member checks and completes its own rows, whose range may be less than the suite's.
        for number, rows in rows_by_number(state.member):
            part = {}
            for feature in known_features(self[number]):
                values = getattr(state, feature.name)[rows]
                rule = f"{feature.name} must be at most {feature.high:g} in member {number}"
                # The margin admits a state that was read from a float32 observation.
                require(values <= feature.high * (1 + 1e-6), rule)
                part[feature.name] = values

            own_state = SimpleNamespace(**part)
            self[number].complete_state(own_state)
            for name, values in vars(own_state).items():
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
    """Return what results call a model or a suite."""
    if not isinstance(model, Suite):
        return model.slug()
    return model.name or f"suite of {len(model):,} {model[0].slug()} models"


def require_single(model: Model, what: str) -> Model:
    """Return the model, unless it is a suite. `what` names the function that needs one model."""
    if isinstance(model, Suite):
        raise InputError(f"{what} is for one model, and not a suite. Give it a member: suite[0].")
    return model


def rows_by_number(numbers: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Return each distinct one of `numbers`, in rising order, with the indices that hold it."""
    order = np.argsort(numbers, kind="stable")
    distinct, firsts = np.unique(numbers[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, firsts[1:]), strict=False)


def _highest_failure_costs(models: Sequence[Model]) -> dict[str, float]:
    """Return, by kind of cost, the most that one failure adds in any of `models`."""
    declared = [model.declared.failure_costs or {} for model in models]
    return {
        kind: max(costs.get(kind, 0) for costs in declared)
        for kind in models[0].cost_kinds
        if any(kind in costs for costs in declared)
    }


def _members(models: object) -> tuple[Model, ...]:
    """Check what was given as a suite's `models`, and return them as a tuple."""
    # A model is iterable too, since pydantic yields its fields.
    is_one_model = isinstance(models, Model) and not isinstance(models, Suite)
    if is_one_model or isinstance(models, str | Mapping) or not isinstance(models, Iterable):
        raise InputError(f"A suite needs a list of models, not {models!r:.60}.")

    given = tuple(itertools.islice(models, MAX_MEMBERS + 1))  # it may be endless
    if len(given) > MAX_MEMBERS:
        raise TooLargeError(f"models: a suite takes at most {MAX_MEMBERS:,} members. Give fewer.")
    if not given:
        raise InputError("models is empty. A suite needs at least one member.")
    return tuple(_member(number, item) for number, item in enumerate(given))


def _member(number: int, given: object) -> Model:
    """Return one of a suite's `models`, built from plain data if need be. Refuse all else."""
    if isinstance(given, Mapping) and given.keys() == {"model", "fields"}:  # as `to_dict` has it
        given = catalog.find(given["model"])(**given["fields"])
    if isinstance(given, Suite) or not isinstance(given, Model):
        raise InputError(
            f"Member {number} is {given!r:.60}. Each must be one model, such as "
            "envs.LotSizing.preset(pm_cost=300)."
        )
    return given


def _coding_of(like: object) -> Coding:
    """Return the coding that a suite's `like` stands for: a suite, a coding or plain data."""
    if isinstance(like, Mapping):  # as `to_dict` has it
        features = tuple(Feature(**feature) for feature in like["features"])
        scales = tuple(Scale(**scale) for scale in like["scales"])
        return Coding(features=features, scales=scales)
    if not isinstance(like, Suite | Coding):
        raise InputError(f"like must be a suite, not {like!r:.60}.")
    return like.like if isinstance(like, Suite) else like
