"""How the policies of `k-out-of-n` are shown.

`model.states` counts each component's states of wear. A belief is the probability of each, padded
to the largest count so that failure is always last. The field `observation` says whether the policy
sees beliefs, the true wear, or only the last inspections' signals. A slice is a grid of states on
which the policy is drawn.
"""

import numpy as np

from maintgym.envs.core.inspected import INSPECT, OPERATIONS, WAIT
from maintgym.envs.errors import InputError
from maintgym.envs.models.k_out_of_n import KOutOfN
from maintgym.envs.simulation.actor import Actor
from maintgym.explain.next_by_unit import shared_period
from maintgym.explain.next_steps import Adviser, Column, NextSteps, States, require_rows
from maintgym.explain.presentation import Presentation
from maintgym.explain.slices import NO_AXIS, Slice, SliceAxis
from maintgym.models.inspected import first_component_cells, habits_in_words, next_work

PROBABILITIES = np.linspace(0, 1, 41)
"""The values along each axis of a slice of beliefs."""
SUM_TOLERANCE = 0.02
"""A table's probabilities may be rounded, and so miss a sum of 1 by less than this."""


def _slices(model: KOutOfN) -> list[Slice]:
    """Return slices by what is observed of the first component, at a quarter of any horizon."""
    title = "component 1"
    fixed: dict[str, int] = {}
    if model.periods:
        fixed["period"] = model.periods // 4
        title += f" in period {fixed['period'] + 1}"
    if model.observation == "state":
        return [_wear_slice(model, title, fixed)]
    if model.observation == "signals":
        return [_signal_slice(model, title, fixed)]
    return _belief_slices(model, title, fixed)


def _wear_slice(model: KOutOfN, title: str, fixed: dict[str, int]) -> Slice:
    """Return the slice by the first component's wear, and by one wear that all the others share."""
    levels = np.arange(max(model.states))
    x = SliceAxis("its wear", levels)
    y = SliceAxis("wear of each other component", levels) if model.components > 1 else NO_AXIS
    wear = np.zeros((len(y.values), len(x.values), model.components))
    wear[..., 0] = x.values
    wear[..., 1:] = y.values[:, None, None]
    return Slice(title=title, x=x, y=y, observations=model.observe(wear=wear, **fixed))


def _signal_slice(model: KOutOfN, title: str, fixed: dict[str, int]) -> Slice:
    """Return the slice by the first component's last signal, while the others waited."""
    # `signal_probabilities` is by component, state and signal.
    signals = np.arange(model.signal_probabilities.shape[2])
    # By y, x, component and flag. The flags of the signals follow those of the operations.
    seen = np.zeros((1, len(signals), *model.features[-1].shape))
    seen[:, :, 0, INSPECT] = 1
    seen[:, signals, 0, OPERATIONS + signals] = 1
    seen[:, :, 1:, WAIT] = 1
    observations = model.observe(seen=seen, **fixed)
    return Slice(title=title, x=SliceAxis("its last signal", signals), observations=observations)


def _uncertain_states(model: KOutOfN) -> list[int]:
    """Return the one or two worst states of the first component, whose probabilities are drawn."""
    worn = list(range(1, model.states[0] - 1))
    # A failure that would be seen is certain or absent, so the axes are the states before it.
    if model.failures_seen and worn:
        return worn[-2:]
    failure = max(model.states) - 1
    return [*worn, failure][-2:]


def _belief_slices(model: KOutOfN, title: str, fixed: dict[str, int]) -> list[Slice]:
    """Return slices by the first component's belief.

    The others are new in the first slice, and in their last working state in any second one.
    """
    size = max(model.states)

    def axis_of(state: int) -> SliceAxis:
        event = "has failed" if state == size - 1 else f"is in state {state}"
        return SliceAxis(f"probability that it {event}", PROBABILITIES)

    uncertain = _uncertain_states(model)
    x = axis_of(uncertain[0])
    y = axis_of(uncertain[1]) if len(uncertain) > 1 else NO_AXIS

    # The first component's belief, by y, x and state. It is new with the probability left over.
    first = np.zeros((len(y.values), len(x.values), size))
    first[..., uncertain[0]] = x.values
    if len(uncertain) > 1:
        first[..., uncertain[1]] = y.values[:, None]
    not_new = first.sum(axis=-1)
    possible = not_new <= 1 + 1e-9
    first[..., 0] = (1 - not_new).round(9).clip(0)
    # Impossible cells sum to over 1. They are left blank, but are made valid beliefs too.
    first /= first.sum(axis=-1, keepdims=True)

    others = {"new": np.zeros(model.components, int)}
    last_working = np.array(model.states) - 2
    if last_working[1:].any():
        others["worn"] = last_working

    slices = []
    for condition, wear in others.items():
        belief = np.tile(np.eye(size)[wear], (*possible.shape, 1, 1))
        belief[:, :, 0] = first
        seen = model.observe(belief=belief, **fixed)
        full_title = f"{title}, others {condition}" if model.components > 1 else title
        slices.append(Slice(title=full_title, x=x, y=y, observations=seen, possible=possible))
    return slices


def _columns(model: KOutOfN) -> list[Column]:
    """Return the table's columns. A row gives either its wear, or the probability of each state."""
    size = max(model.states)
    period = [Column("period", high=model.periods - 1, default=0)] if model.periods else []
    probabilities = [
        Column(f"belief_{state}", high=1, whole=False, default=np.nan) for state in range(size)
    ]
    return [*period, Column("wear", high=size - 1, default=np.nan), *probabilities]


def _beliefs(model: KOutOfN, states: States) -> np.ndarray:
    """Return each component's belief, from the wear or the probabilities in its row.

    In the table each component has its own states. In a belief, failure is always the last.
    """
    size = max(model.states)
    wear = states["wear"]
    given = np.column_stack([states[f"belief_{state}"] for state in range(size)])
    require_rows(
        np.isnan(wear) != np.isnan(given).all(axis=1),
        f"give either wear, or the probability of each state in belief_0 to belief_{size - 1}",
    )
    probabilities = np.nan_to_num(given) + (wear[:, None] == np.arange(size))

    counts = np.array(model.states)
    is_lacking = np.arange(size) >= counts[:, None]
    require_rows(
        ~(is_lacking & (probabilities > 0)).any(axis=1), "this component has no such state"
    )
    totals = probabilities.sum(axis=1)
    require_rows(abs(totals - 1) < SUM_TOLERANCE, "the probabilities must sum to 1")

    padded = [model.padded(row[:count]) for row, count in zip(probabilities, counts, strict=True)]
    return np.array(padded)


def _next_steps(model: KOutOfN, actor: Actor, states: States) -> NextSteps:
    """Say what is next for each component, from its wear or a belief about that."""
    period = shared_period(states, model.components, "components")
    if model.observation == "signals":
        raise InputError(
            'Advice starts from beliefs, and not from signals. Set observation="beliefs".'
        )
    belief = _beliefs(model, states)
    if model.observation == "beliefs":
        state: dict[str, object] = {**period, "belief": belief}
        return next_work(actor, state, failed=lambda seen: model.read(seen).belief[..., -1])

    require_rows(belief.max(axis=1) >= 1, "this model observes wear, so give it")
    failure = max(model.states) - 1
    state = {**period, "wear": belief.argmax(axis=1)}
    return next_work(actor, state, failed=lambda seen: model.read(seen).wear == failure)


PRESENTATION = Presentation(
    sentences=habits_in_words,
    slices=_slices,
    cells=first_component_cells,
    advice=Adviser(columns=_columns, steps=_next_steps),
)
