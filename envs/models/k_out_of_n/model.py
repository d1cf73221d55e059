"""The fields of a k-out-of-n system with hidden wear, and their coding.

A row of state is laid out as follows, and `parameters` has the column at which each part begins:

    period | seen | beliefs, by component and state | true wear | last signals | room to work in

There is a period only with a horizon, `seen` only if signals are observed, and beliefs only if the
true wear is not.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Annotated, Any, Literal, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from maintgym.envs.core import labels
from maintgym.envs.core.chosen import require
from maintgym.envs.core.declaration import Components, Declaration, Filter, Named, TotalCost
from maintgym.envs.core.features import Feature
from maintgym.envs.core.fields import (
    MAX_PERIODS,
    Cost,
    Matrix,
    MaxFailures,
    PlainData,
    Probabilities,
    Probability,
    StochasticRows,
    WearChain,
    dealt_out,
    depth,
    normalised,
    one_or_many,
    plain,
)
from maintgym.envs.core.inspected import (
    MAX_COMPONENTS,
    NO_SIGNAL,
    OPERATIONS,
    SMOOTHING,
    InspectedSystem,
    work_lanes,
)
from maintgym.envs.core.labels import Lane, NamedStep, Reading, Track
from maintgym.envs.engine.draws import aliases, drawn_from
from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.models.k_out_of_n import dynamics
from maintgym.envs.models.k_out_of_n.filtering import Evidence, evidence_in, posterior
from maintgym.envs.models.k_out_of_n.presets import PRESETS

MAX_FLAT_COMPONENTS = 10  # 59,049 actions
MAX_DISCOUNT = 0.9999  # without a horizon, where an episode then has 138,000 steps
NEGLIGIBLE_WEIGHT = 1e-6
"""With an infinite horizon, an episode is truncated once the discount has fallen to this."""

# How deeply one component's value of each field is nested. A deeper value lists several components.
_DEPTHS = {
    "transitions": 2,
    "inspection": 2,
    "initial_belief": 1,
    "repair_success": 0,
    "repair_cost": 0,
    "inspection_cost": 0,
}


class KOutOfN(InspectedSystem):
    """Components whose wear is seen only through noisy inspections, of which some must work.

    A component's field takes one value for all, or a list that is dealt out in turn. The state is
    each component's `belief` over its states, after the `period` if there is a horizon. Each period
    the decision is which components to `repair` and which to `inspect`. The presets are the
    published instances, from `1-of-2` to `5-of-5`.

    With `observation="signals"`, `seen` takes the place of `belief`. For each component it has a
    flag for each action, one for each signal and, if `failures_seen`, one for a failure. They tell
    of the last period, and are all 0 at the start. With `observation="state"`, the true `wear`
    does.

    A component's fields are `transitions`, `inspection`, `initial_belief`, `repair_success`,
    `repair_cost` and `inspection_cost`. Lowering a preset's `components` keeps its first ones.
    Signals need not be as many as states, and with `failures_seen` an inspection still reveals only
    its signal. A component with fewer states than others has zeros just before its last column, so
    that `belief[..., -1]` is always the probability of having failed.

    With `actions="discrete"`, for up to 10 components, an action has a digit in base 3 for each,
    and the last component changes fastest. Without a horizon, an episode is truncated once the
    discount has fallen to a millionth.

    The rule `inspect-and-repair` inspects in every period but the first whose number is a multiple
    of its interval. A repair overrides an inspection, whose slot is not passed on. It has memory,
    so call it as `predict(observation, state, episode_start, signals=info["signals"])`. Scoring
    gives `signals` to any policy whose `predict` names them. In the rule `threshold`, components
    that are alike share their thresholds, and beyond 8 kinds all do. A threshold of `inf` means
    never.

    Raises:
        InputError: A field is unknown, missing or out of range.

    Example:
        >>> from maintgym import envs
        >>> model = envs.KOutOfN.preset("2-of-3")
        >>> model.action(repair=[True, False, False], inspect=[False, False, True]).tolist()
        [1, 0, 2]
    """

    transitions: Annotated[
        Matrix | tuple[Matrix, ...],
        *one_or_many(WearChain, 2),
        Field(description="Wear over one period; the last state is failure"),
    ]
    inspection: Annotated[
        Matrix | tuple[Matrix, ...],
        *one_or_many(StochasticRows, 2),
        Field(description="A row for each state, with the probability of each signal"),
    ]
    initial_belief: Annotated[
        tuple[float, ...] | Matrix,
        *one_or_many(Probabilities, 1),
        Field(description="The probability of each state at the start"),
    ]
    repair_cost: Annotated[
        float | tuple[float, ...], *one_or_many(Cost), Field(description="Repairing a component")
    ]
    inspection_cost: Annotated[
        float | tuple[float, ...], *one_or_many(Cost), Field(description="Inspecting a component")
    ]
    failure_cost: Annotated[Cost, Field(description="A period that opens with the system down")]
    setup_cost: Annotated[
        Cost, Field(description="Paid once in any period with a repair or an inspection")
    ] = 0
    repair_success: Annotated[
        float | tuple[float, ...],
        *one_or_many(Probability),
        Field(description="The probability that a repair renews; otherwise it changes nothing"),
    ] = 1
    failures_seen: Annotated[
        bool, Field(description="Whether waiting and repairing reveal if a component has failed")
    ] = False
    periods: Annotated[
        int | None, Field(ge=1, le=MAX_PERIODS, description="The horizon; without one, infinite")
    ] = None
    charge_true_state: Annotated[
        bool,
        Field(description="Charge failure_cost when truly down, not by the belief's probability"),
    ] = False
    actions: Annotated[
        Literal["multi-discrete", "discrete"],
        Field(description="multi-discrete: a choice for each component; discrete: one for all"),
    ] = "multi-discrete"
    observation: Annotated[
        Literal["beliefs", "signals", "state"],
        Field(description="What is observed: beliefs, only the last signals, or the true state"),
    ] = "beliefs"
    max_failures: MaxFailures = None

    presets = PRESETS
    step = staticmethod(dynamics.step)

    @classmethod
    def _merged(cls, base: Mapping[str, object], changes: Mapping[str, object]) -> PlainData:
        """Apply `changes` to the fields `base`. Fewer `components` are the first that it lists."""
        merged = super()._merged(base, changes)
        count = plain("components", changes.get("components"))
        if isinstance(count, int | float) and 1 <= count <= MAX_COMPONENTS:
            inherited = (_DEPTHS.keys() & base.keys()) - changes.keys()
            for name in inherited:
                lists_components = depth(plain(name, merged[name])) > _DEPTHS[name]
                if lists_components:
                    merged[name] = merged[name][: int(count)]
        return merged

    def _each(self, name: str) -> list[Any]:
        """Return the value of the field `name` for each component."""
        return dealt_out(name, getattr(self, name), _DEPTHS[name], "components", self.components)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.periods is None and self.discount > MAX_DISCOUNT:
            raise ValueError(f"give periods, or a discount of at most {MAX_DISCOUNT}")
        if self.max_failures is not None and self.observation != "state":
            raise ValueError(
                "max_failures needs a known optimum, and with hidden wear there is only a bracket; "
                'leave it out, or set observation="state"'
            )
        each = {name: self._each(name) for name in _DEPTHS}  # this checks every list's length
        rows = zip(each["transitions"], each["inspection"], each["initial_belief"], strict=True)
        for number, (chain, inspection, initial) in enumerate(rows, start=1):
            for name, parts, given in (
                ("inspection", "rows", inspection),
                ("initial_belief", "entries", initial),
            ):
                if len(given) != len(chain):
                    raise ValueError(
                        f"{name} has {len(given)} {parts} for component {number}; give one for "
                        f"each of its {len(chain)} states"
                    )
        if self.actions == "discrete" and self.components > MAX_FLAT_COMPONENTS:
            raise TooLargeError(
                f'actions="discrete" lists every joint action, and takes up to '
                f'{MAX_FLAT_COMPONENTS} components. Use "multi-discrete".'
            )
        return self

    # Components with fewer states than others are padded, just before failure, with states that are
    # never entered. So failure is always last.

    @cached_property
    def states(self) -> tuple[int, ...]:
        """How many states each component has."""
        return tuple(len(chain) for chain in self._each("transitions"))

    def padded(self, probabilities: ArrayLike) -> np.ndarray:
        """Normalise one component's `probabilities`, and pad their last axis to the most states."""
        rows = normalised(probabilities)
        missing = max(self.states) - rows.shape[-1]
        return np.insert(rows, [-1] * missing, 0, axis=-1)

    def _padded_rows(self, rows: np.ndarray) -> np.ndarray:
        """Pad a matrix with a row for each of one component's states, by repeating its first."""
        missing = max(self.states) - len(rows)
        return np.insert(rows, [-1] * missing, rows[0], axis=0)

    @cached_property
    def chains(self) -> np.ndarray:
        """`transitions`, by component, state and next state."""
        return np.array([self._padded_rows(self.padded(c)) for c in self._each("transitions")])

    @cached_property
    def signal_probabilities(self) -> np.ndarray:
        """`inspection`, by component, state and signal."""
        each = [self._padded_rows(normalised(rows)) for rows in self._each("inspection")]
        signals = max(rows.shape[1] for rows in each)
        return np.array([np.pad(rows, ((0, 0), (0, signals - rows.shape[1]))) for rows in each])

    @cached_property
    def initial(self) -> np.ndarray:
        """`initial_belief`, by component and state."""
        return np.array([self.padded(belief) for belief in self._each("initial_belief")])

    @cached_property
    def parameters(self) -> dynamics.Parameters:
        seen_at = 1 if self.periods else 0
        seen_width = self._own_feature.width if self.observation == "signals" else 0
        belief_at = seen_at + seen_width
        belief_width = 0 if self.observation == "state" else self.initial.size
        wear_at = belief_at + belief_width
        return dynamics.Parameters(
            chains=self.chains,
            wear_aliases=aliases(self.chains),
            inspection=self.signal_probabilities,
            signal_aliases=aliases(self.signal_probabilities),
            repair_success=np.array(self._each("repair_success"), float),
            repair_cost=np.array(self._each("repair_cost"), float),
            inspection_cost=np.array(self._each("inspection_cost"), float),
            setup_cost=float(self.setup_cost),
            failure_cost=self.failure_cost,
            required=self.required,
            periods=self.periods or 0,
            failures_seen=self.failures_seen,
            charge_true_state=self.charge_true_state or self.observation == "state",
            flat=self.actions == "discrete",
            seen_at=seen_at,
            belief_at=belief_at,
            wear_at=wear_at,
            signals_at=wear_at + self.components,
            scratch_at=wear_at + 2 * self.components,
        )

    @property
    def _belief(self) -> Feature:
        """The beliefs as a feature, whether or not they are observed."""
        states = max(self.states)
        # Beliefs are not rounded. The grain only sets how finely learners divide them.
        return Feature("belief", 1, grain=1 / 8, whole=False, size=states, rows=self.components)

    @property
    def _own_feature(self) -> Feature:
        """What is observed of the components, as the field `observation` chooses."""
        if self.observation == "beliefs":
            return self._belief
        if self.observation == "state":
            return Feature("wear", max(self.states) - 1, size=self.components, states=True)
        flags = OPERATIONS + self.signal_probabilities.shape[2] + int(self.failures_seen)
        return Feature("seen", 1, size=flags, rows=self.components)

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        if self.periods:
            return Feature("period", self.periods), self._own_feature
        return (self._own_feature,)

    @property
    def step_limit(self) -> int | None:
        """Without a horizon, where the discount has fallen to a millionth."""
        return None if self.periods else math.ceil(math.log(NEGLIGIBLE_WEIGHT, self.discount))

    @cached_property
    def declared(self) -> Declaration:
        *period, own = self.features
        components = Components(
            noun="component", shared=tuple(period), own=(own,), joint_space=self.action_space()
        )
        p = self.parameters
        return Declaration(
            TotalCost(self.gamma),
            horizon=self.periods,
            components=components,
            failure_costs={"failure": self.failure_cost},
            unobserved=(self._belief,) if self.observation == "signals" else (),
            reported={"signals": slice(p.signals_at, p.scratch_at)},
            secret={"wear": slice(p.wear_at, p.signals_at)},
            filter_of=self._filter_of,
            draws_from=(self.initial.tobytes(), self._scratch),
            max_failures=self.max_failures,
            smoothing=None if p.charge_true_state else SMOOTHING,
        )

    def _filter_of(self, other: KOutOfN) -> Filter | None:
        """Return the filter by which a policy made for `other` keeps its own beliefs here.

        It is None if the policy can take this model's observations as they are.
        """
        if other.observation != "beliefs":
            if other.observation != self.observation:
                raise InputError(
                    f'The policy was made for observation="{other.observation}", and this model '
                    f'has "{self.observation}". Give both the same.'
                )
            return None

        ours, theirs = self.parameters, other.parameters
        names = "chains", "inspection", "repair_success", "failures_seen"
        alike = all(np.array_equal(getattr(ours, name), getattr(theirs, name)) for name in names)
        if alike and self.observation == "beliefs":
            return None

        # `inspection` is by component, state and signal.
        if ours.inspection.shape[2] > theirs.inspection.shape[2]:
            raise InputError(
                f"The policy knows {theirs.inspection.shape[2]} signals, and this model's "
                f"inspection gives {ours.inspection.shape[2]}. Give both the same columns."
            )
        if other.initial.shape != self.initial.shape:
            raise InputError("The policy is for other numbers of components or of states.")
        return partial(self._believed, theirs)

    def _believed(
        self, assumed: dynamics.Parameters, before: Named | None, now: Named, step: Named
    ) -> Named:
        """Return the state as a policy sees it that was made for the parameters `assumed`.

        `before` is what this returned a period ago, or None at the start. `step` has the actions
        that were played and the signals that they gave. Of `now` it reads only what is seen.
        """
        if self.observation == "state":
            belief = np.eye(max(self.states))[now["wear"]]
        elif before is None:
            episodes = len(next(iter(now.values())))
            initial = np.broadcast_to(self.initial, (episodes, *self.initial.shape))
            belief = now.get("belief", initial)
        else:
            belief = posterior(assumed, before["belief"], self._evidence(now, step))
        return {**now, "belief": belief}

    def _evidence(self, now: Named, step: Named) -> Evidence:
        """Return what the last `step` showed of each component, on the way to the state `now`."""
        if self.observation == "signals":
            return evidence_in(now["seen"], self.failures_seen)
        # `played` has a row for each episode, even where an action is one number.
        played = step["played"][:, 0] if self.actions == "discrete" else step["played"]
        return Evidence(
            repaired=self.decision(played).repair,
            signals=step["signals"],
            failed=now["belief"][..., -1] == 1 if self.failures_seen else None,
        )

    def start(self, rng: np.random.Generator, count: int) -> np.ndarray:
        belief = np.broadcast_to(self.initial, (count, *self.initial.shape))
        wear = drawn_from(belief, rng)
        before_wear = [np.zeros((count, self.parameters.belief_at))]  # any period and `seen`
        if self.observation != "state":
            before_wear.append(belief.reshape(count, -1))
        return np.hstack([*before_wear, wear, self._initial_tail(wear)])

    def complete_state(self, state: SimpleNamespace) -> None:
        # By component and state, whether the state is its own and not padding.
        is_own = np.array([self.padded(np.ones(states)) > 0 for states in self.states])
        if self.observation == "state":
            failure = max(self.states) - 1
            exists = is_own[np.arange(self.components), state.wear]
            require(exists, f"wear must be a state of its component, or {failure} if failed")
            return
        super().complete_state(state)
        possible = is_own | (state.belief == 0)
        require(possible, "a belief must be 0 in states that its component lacks")

    def draw_hidden(self, rng: np.random.Generator, state: SimpleNamespace) -> np.ndarray:
        if self.observation == "state":
            return self._initial_tail(state.wear)
        wear = drawn_from(state.belief, rng)
        return np.hstack([wear, self._initial_tail(wear)])

    @property
    def _scratch(self) -> int:
        """How many columns of the state `step` works in. It needs room for one belief."""
        return max(*self.states, super()._scratch)

    def action_space(self) -> spaces.MultiDiscrete | spaces.Discrete:
        if self.actions == "discrete":
            return spaces.Discrete(OPERATIONS**self.components)
        return super().action_space()

    @property
    def _digit_values(self) -> np.ndarray | None:
        """Where an action is one number, what each component's digit is worth."""
        if self.actions != "discrete":
            return None
        return OPERATIONS ** np.arange(self.components)[::-1]


@labels.readings.register
def _readings(model: KOutOfN, observation: np.ndarray) -> list[Reading]:
    """Return the parts of one observation's label. Periods count from 1 in text."""
    state = model.read(observation)
    period = [Reading("period", (state.period + 1,))] if model.periods else []
    if model.observation == "state":
        return [*period, Reading("wear", tuple(state.wear))]
    if model.observation == "signals":
        evidence = evidence_in(state.seen, model.failures_seen)
        words = np.where(evidence.signals == NO_SIGNAL, "-", evidence.signals.astype(str))
        if evidence.failed is not None:
            words = np.where(evidence.failed, "failed", words)
        return [*period, Reading("signals", remark=" | ".join(words))]
    beliefs = (" ".join(f"{100 * probability:.0f}" for probability in row) for row in state.belief)
    return [*period, Reading("belief in %", remark=" | ".join(beliefs))]


@labels.tracks.register
def _tracks(model: KOutOfN, states: SimpleNamespace) -> list[Track]:
    """Return what a picture of an episode shows, which is what is observed of each component."""
    rows = "component 1", f"component {model.components}"
    if model.observation == "state":
        return [Track("wear", states.wear, top=max(model.states) - 1, rows=rows)]
    if model.observation == "signals":
        signals = evidence_in(states.seen, model.failures_seen).signals
        highest = model.signal_probabilities.shape[2] - 1
        return [Track("signal", signals.clip(0), top=highest, rows=rows)]
    return [Track("P(failed)", states.belief[..., -1], top=1, rows=rows)]


@labels.lanes.register
def _lanes(model: KOutOfN, step: NamedStep) -> Iterator[Lane]:
    """Yield the events that a picture of an episode marks in this step."""
    yield from work_lanes(model, step)
    # The cost is `failure_cost` times the probability of being down, so this is over even odds.
    yield Lane("likely down", step.costs["failure"] > model.failure_cost / 2)
