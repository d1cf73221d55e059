"""The offline track: fixed data sets, and target policies whose values are known.

A data set is made from its seed when it is asked for, and is checked against its checksum. So its
policy must never change, and must be the same on every processor. Two would not be if they were
found anew: the prices of the fleet's `index`, and the bracket of `k-out-of-n`. So `policies.json`
holds that rule's gains, and the 60 alpha vectors of that bracket which matter most.
"""

from __future__ import annotations

import json
import os
from dataclasses import dataclass, field
from functools import cache, partial
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from maintgym import exact
from maintgym.envs.core.features import state_rows
from maintgym.envs.core.model import Model
from maintgym.envs.engine import actions
from maintgym.envs.errors import InputError, unknown
from maintgym.envs.lookup import model_of
from maintgym.envs.simulation.policies import Policy
from maintgym.exact.cache import packed_data, unpacked_data
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.lookup import solver_for
from maintgym.exact.models.fleet.rules import by_gains
from maintgym.exact.models.k_out_of_n.rules import by_risk
from maintgym.exact.scoring.api import play
from maintgym.exact.scoring.gaps import Score
from maintgym.exact.scoring.scores import score
from maintgym.offline.collecting import collect
from maintgym.offline.datasets import Dataset, load_dataset

MODELS = "lot-sizing", "fleet", "k-out-of-n"
LOGGING = {"random": 1.0, "rule": 0.2, "optimum": 0.2}
"""The policies that log the data, each with how often it explores."""
SIZES = {"small": 100, "large": 10_000}
"""In episodes."""
TARGET_EXPLORATION = 0, 0.05, 0.1, 0.2, 0.4
TARGET_EPISODES = 20_000
"""Where wear is hidden, a target's value is from the regret in so many."""
TIE = 1e-9
"""Alpha vectors whose values are this close count as equal, so that rounding picks none."""


class Design(NamedTuple):
    """How one of the fixed data sets is made."""

    model: str
    policy: str
    episodes: int
    seed: int


DESIGNS = {
    f"{model}@{policy}-{size}": Design(model, policy, episodes, seed=10 * policy_number + number)
    for model in MODELS
    for policy_number, policy in enumerate(LOGGING)
    for number, (size, episodes) in enumerate(SIZES.items())
}


@cache
def _stored(name: str) -> dict[str, object]:
    """Return the content of one of this folder's JSON files."""
    return json.loads(resources.files("maintgym.offline").joinpath(name).read_text())


def dataset(source: str | os.PathLike[str]) -> Dataset:
    """Make one of the fixed data sets, or read one that was saved.

    A name is `MODEL@POLICY-SIZE`. The models are the default presets of `lot-sizing`, `fleet` and
    `k-out-of-n`. The policy is `random`, `rule` or `optimum`. The last two explore in a fifth of
    their steps. The size is `small`, for 100 episodes, or `large`, for 10,000.

    The rules are `separate`, `index` and `threshold`: the best of those with no memory.

    Args:
        source: Such a name, or the path of an `.npz` file that `Dataset.save` wrote.

    Returns:
        The data set. One with a name has the same rows in every release.

    Raises:
        InputError: The name is unknown, or the file is missing or damaged.

    Example:
        >>> import maintgym
        >>> maintgym.dataset("lot-sizing@optimum-small")
        Dataset(lot-sizing, 100 episodes, 1,000 steps)
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"source must be a data set's name or a path, not {source!r:.60}.")
    if source not in DESIGNS:
        if Path(source).suffix or Path(source).is_file():
            return load_dataset(source)
        raise unknown("data set", source, DESIGNS)

    design = DESIGNS[str(source)]
    policy = _base_policy(design.model, design.policy)
    data = collect(policy.model, policy, design.episodes, LOGGING[design.policy], design.seed)
    if data.checksum != _stored("checksums.json")[str(source)]:
        raise InputError(
            f"{source} came out with other rows than it should. Install the versions in "
            "constraints.txt, and please report this."
        )
    return data


def logging_score(name: str) -> Score:
    """Score the policy that logged a fixed data set, with its exploring."""
    design = DESIGNS[name]
    policy = _exploring(_base_policy(design.model, design.policy), LOGGING[design.policy])
    return score(policy.model, policy)


# The policies.


def _base_policy(name: str, kind: str) -> Policy:
    """Return a model's `rule`, or else its optimum. Random actions are a policy that explores."""
    model: Any = model_of(name)
    stored = _stored("policies.json")
    if name == "lot-sizing":
        return (exact.tune(model, "separate") if kind == "rule" else exact.solve(model)).policy
    if name == "fleet":
        if kind != "rule":
            return exact.solve(model).policy
        gains = np.array(stored["fleet gains"])
        return Policy(model, partial(by_gains, model, gains, np.arange(model.machines)))
    if kind == "rule":
        return Policy(model, partial(by_risk, model, np.array([0.5, 0.5]), np.array([0.2, 0.15])))
    vectors = np.array(stored["k-out-of-n alpha vectors"])
    return Policy(
        model, partial(_by_vectors, model, vectors, np.array(stored["k-out-of-n actions"]))
    )


def _by_vectors(
    model: Model, vectors: np.ndarray, first_actions: np.ndarray, observations: np.ndarray
) -> np.ndarray:
    """Return the action of the alpha vector that is cheapest at two components' joint belief."""
    first, second = model.read(observations).belief.swapaxes(0, 1)
    values = (first[:, :, None] * second[:, None, :]).reshape(len(first), -1) @ vectors.T
    return first_actions[(values <= values.min(axis=1, keepdims=True) + TIE).argmax(axis=1)]


def _exploring(policy: Policy, explore: float) -> Policy:
    """Return a deterministic policy that explores, as a function to each action's probability."""
    return Policy(policy.model, partial(_probabilities, policy, explore))


def _probabilities(policy: Policy, explore: float, observations: np.ndarray) -> np.ndarray:
    """Return the probability of every joint action, if a policy sometimes takes any allowed one."""
    model = policy.model
    space = model.action_space()
    states = state_rows(model.features, observations)
    is_allowed = model.kernels.joint_masks(states, actions.every_action(space))
    probabilities = explore * is_allowed / is_allowed.sum(axis=1, keepdims=True)
    own = actions.numbers_of(space, model.allowed(observations, policy(observations)))
    probabilities[np.arange(len(own)), own] += 1 - explore
    return probabilities


# The targets.


@dataclass(frozen=True)
class Target:
    """A policy whose value an off-policy estimator should find, as `targets` returns it.

    Attributes:
        name: Such as `rule-0.1`, for the rule when it explores in a tenth of its steps.
        value: Its expected return, discounted as the model is. That is minus its cost.
        error: The numerical error in `value`; or where wear is hidden, its standard error.
        policy: From observations to the probability of every action. Actions with several columns
            are in order, with the last changing fastest.

    Example:
        >>> import maintgym
        >>> target = maintgym.targets("lot-sizing")[0]
        >>> target.name, round(target.value, 2)
        ('optimum-0', -3422.88)
    """

    name: str
    value: float
    error: float
    policy: Policy = field(repr=False)

    def probabilities(self, observations: ArrayLike, played: ArrayLike) -> np.ndarray:
        """Find the policy's probability of some logged actions.

        Args:
            observations: A batch of them, such as a data set's.
            played: An action for each.

        Returns:
            A probability for each.
        """
        space = self.policy.model.action_space()
        numbers = actions.numbers_of(space, actions.to_rows(space, played, len(np.asarray(played))))
        return self.policy(observations)[np.arange(len(numbers)), numbers]


def targets(name: str) -> tuple[Target, ...]:
    """List a model's ten fixed target policies, with their true values.

    They are the optimum and the rule of its fixed data sets, each exploring in 0, 5, 10, 20 and 40%
    of its steps. On `k-out-of-n` the values take a minute to sample the first time.

    Args:
        name: `lot-sizing`, `fleet` or `k-out-of-n`.

    Returns:
        The targets.

    Raises:
        InputError: The model has no fixed data sets.

    Example:
        >>> import maintgym
        >>> [target.name for target in maintgym.targets("fleet")[4:6]]
        ['optimum-0.4', 'rule-0']
    """
    if name not in MODELS:
        raise unknown("model with targets", name, MODELS)
    found = []
    for kind in "optimum", "rule":
        base = _base_policy(name, kind)
        for explore in TARGET_EXPLORATION:
            policy = _exploring(base, explore)
            label = f"{kind}-{explore:g}"
            cost, error = _cost_of(label, policy)
            found.append(Target(name=label, value=-cost, error=error, policy=policy))
    return tuple(found)


def _cost_of(label: str, policy: Policy) -> tuple[float, float]:
    """Return a target's cost and its error: exactly, or else sampled and kept in the cache."""
    solver = solver_for(policy.model)
    if Capabilities.EVALUATION in solver.capabilities:
        return solver.evaluate(policy)

    def sampled() -> tuple[float, float]:
        result = play(policy.model, policy, TARGET_EPISODES)
        return result.cost, result.stderr

    return solver.cached(sampled, packed_data, unpacked_data, variant=("target", label))
