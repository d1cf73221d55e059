"""How the policies of `k-out-of-n` are shown."""

import itertools

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.envs.models.k_out_of_n import KOutOfN
from maintgym.envs.models.k_out_of_n.dynamics import INSPECT, OPERATIONS, WAIT
from maintgym.envs.scoring.actor import Actor
from maintgym.envs.scoring.episodes import trace
from maintgym.envs.scoring.policies import Act
from maintgym.envs.scoring.settings import actor_for
from maintgym.explain.next_steps import (
    Adviser,
    Column,
    NextSteps,
    States,
    next_by_unit,
    require_rows,
    shared_period,
)
from maintgym.explain.presentation import Cells, Presentation, Slice

MOST_COMPONENTS, MOST_PERIODS = 8, 100
PROBABILITIES = np.linspace(0, 1, 41)


def _sentences(model: KOutOfN, policy: Act) -> list[str]:
    """From simulated episodes, so that it works at any size."""
    frames = list(itertools.islice(trace(actor_for(model, policy), 300, seed=0), MOST_PERIODS))
    state = model.read(np.concatenate([frame.observations for frame in frames]))
    chosen = model.decision(np.concatenate([frame.actions for frame in frames]))
    if not (busy := (chosen.repair | chosen.inspect).any(axis=1)).any():
        return ["Never repair or inspect."]

    def habits(part: slice) -> str:
        inspected, repaired = chosen.inspect[:, part], chosen.repair[:, part]
        inspect = f"inspected in {inspected.mean():.0%} of periods"
        inspect = inspect if inspected.any() else "never inspected"
        if not repaired.any():
            return f"is {inspect}, and never repaired."
        risk = ""
        if model.observation == "beliefs":
            mean = state.belief[:, part, -1][repaired].mean()
            risk = f", with a mean {mean:.0%} probability of having failed"
        return f"is {inspect}. It is repaired in {repaired.mean():.0%} of periods{risk}."

    lead = f"In simulated episodes, something is done in {busy.mean():.0%} of periods."
    if model.components > MOST_COMPONENTS:
        return [lead, f"On average, a component {habits(slice(None))}"]
    each = (f"Component {k + 1} {habits(slice(k, k + 1))}" for k in range(model.components))
    return [lead, *each]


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


def _cells(model: KOutOfN, actions: np.ndarray) -> Cells:
    chosen = model.decision(actions)
    return Cells(chosen.inspect[:, 0] + 2 * chosen.repair[:, 0], ("wait", "inspect", "repair"))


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
    def operations(actions: np.ndarray) -> np.ndarray:
        chosen = model.decision(actions)
        return chosen.inspect + 2 * chosen.repair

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
    return next_by_unit(
        actor, {**period, **known}, operations, failed, ("leave", "inspect", "repair")
    )


PRESENTATION = Presentation(_sentences, _slices, _cells, Adviser(_columns, _next_steps))
