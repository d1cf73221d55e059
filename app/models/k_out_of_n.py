"""How the policies of `k-out-of-n` are shown."""

import numpy as np

from maintgym.envs.core.inspected import INSPECT, OPERATIONS, WAIT
from maintgym.envs.errors import InputError
from maintgym.envs.models.k_out_of_n import KOutOfN
from maintgym.envs.simulation.actor import Actor
from maintgym.explain.next_steps import (
    Adviser,
    Column,
    NextSteps,
    States,
    require_rows,
    shared_period,
)
from maintgym.explain.presentation import Presentation, Slice
from maintgym.models.inspected import first_component_cells, habits_in_words, next_work

PROBABILITIES = np.linspace(0, 1, 41)


def _slices(model: KOutOfN) -> list[Slice]:
    period = {"period": model.periods // 4} if model.periods else {}
    title = "component 1" + (f" in period {period['period'] + 1}" if period else "")
    if model.observation == "beliefs":
        return _belief_slices(model, title, period)
    if model.observation == "state":
        levels, other = np.arange(max(model.states)), model.components > 1
        wear = np.zeros((len(levels) if other else 1, len(levels), model.components))
        wear[..., 1:], wear[..., 0] = levels[: len(wear), None, None], levels
        y = ("wear of each other component" * other, levels[: len(wear)])
        return [Slice(title, ("its wear", levels), y, model.observe(wear=wear, **period))]
    signals = np.arange(model.signal_probabilities.shape[2])
    seen = np.zeros((1, len(signals), *model.features[-1].shape))
    seen[:, :, 1:, WAIT] = seen[:, :, 0, INSPECT] = seen[:, signals, 0, OPERATIONS + signals] = 1
    observations = model.observe(seen=seen, **period)
    return [Slice(title, ("its last signal", signals), ("", np.zeros(1)), observations)]


def _belief_slices(model: KOutOfN, title: str, period: dict[str, int]) -> list[Slice]:
    """The first component's belief, with the others new and then in their last working state."""
    # A failure that would be seen is certain or absent, so the axes are the states before it.
    failure, own = max(model.states) - 1, model.states[0]
    unsure = [*range(1, own - 1), *([] if model.failures_seen and own > 2 else [failure])][-2:]
    names = [
        f"probability that it {'has failed' if s == failure else f'is in state {s}'}"
        for s in unsure
    ]
    x = (names[0], PROBABILITIES)
    y = (names[1], PROBABILITIES) if len(unsure) > 1 else ("", np.zeros(1))
    first = np.zeros((len(y[1]), len(PROBABILITIES), failure + 1))
    first[..., unsure[-1]], first[..., unsure[0]] = y[1][:, None], PROBABILITIES
    possible = first.sum(axis=-1) <= 1 + 1e-9
    first[..., 0] = (1 - first.sum(axis=-1)).round(9).clip(0)

    others = {"new": np.zeros(model.components, int), "worn": np.array(model.states) - 2}
    slices = []
    for name, wear in list(others.items())[: 1 + others["worn"][1:].any()]:
        belief = np.tile(np.eye(failure + 1)[wear], (*possible.shape, 1, 1))
        belief[:, :, 0] = first / first.sum(axis=-1, keepdims=True)
        named = title + f", others {name}" * (model.components > 1)
        slices.append(Slice(named, x, y, model.observe(belief=belief, **period), possible))
    return slices


def _columns(model: KOutOfN) -> list[Column]:
    period = [Column("period", model.periods - 1, default=0)] if model.periods else []
    size = max(model.states)
    probabilities = [Column(f"belief_{state}", 1, False, np.nan) for state in range(size)]
    return [*period, Column("wear", size - 1, default=np.nan), *probabilities]


def _beliefs(model: KOutOfN, states: States) -> np.ndarray:
    """In the table each component has its own states. In a belief, failure is always the last."""
    size, own, wear = max(model.states), np.array(model.states), states["wear"]
    probabilities = np.column_stack([states[f"belief_{state}"] for state in range(size)])
    require_rows(
        np.isnan(wear) != np.isnan(probabilities).all(axis=1),
        f"give either wear, or the probability of each state in belief_0 to belief_{size - 1}",
    )
    probabilities = np.nan_to_num(probabilities) + (wear[:, None] == np.arange(size))
    lacked = (np.arange(size) >= own[:, None]) & (probabilities > 0)
    require_rows(~lacked.any(axis=1), "this component has no such state")
    require_rows(abs(probabilities.sum(axis=1) - 1) < 0.02, "the probabilities must sum to 1")
    padded = [model.padded(row[:count]) for row, count in zip(probabilities, own, strict=True)]
    return np.array(padded) / probabilities.sum(axis=1, keepdims=True)


def _next_steps(model: KOutOfN, actor: Actor, states: States) -> NextSteps:
    period = shared_period(model, states, model.components, "components")
    if model.observation == "signals":
        raise InputError(
            'Advice starts from beliefs, and not from signals. Set observation="beliefs".'
        )
    belief, observed = _beliefs(model, states), model.observation == "state"
    require_rows(belief.max(axis=1) >= observed, "this model observes wear, so give it")

    def failed(seen: np.ndarray) -> np.ndarray:
        state = model.read(seen)
        return state.wear == belief.shape[1] - 1 if observed else state.belief[..., -1]

    known = {"wear": belief.argmax(axis=1)} if observed else {"belief": belief}
    return next_work(actor, {**period, **known}, failed)


PRESENTATION = Presentation(
    habits_in_words, _slices, first_component_cells, Adviser(_columns, _next_steps)
)
