"""`tabulate` beside the environment's own steps, and solving a table beside QuantEcon."""

import runpy
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from environments import VECTOR_STEPS, WIDTH, vector_job
from measure import Result, fastest, in_fresh_process
from quantecon import markov
from scipy import sparse

import maintgym
from maintgym.envs import Tabular
from maintgym.exact.lookup import new_solver
from maintgym.exact.tabulation.listing import list_states
from maintgym.exact.tabulation.stepping import Stepper
from maintgym.exact.tabulation.survey import Survey

Press = runpy.run_path(str(Path(__file__).parents[1] / "tests/support/own_envs.py"))["Press"]
LOGS = ["history", "total_cost"]
OWN_STEPS = 9000
RING = """
import random, gymnasium as gym
class Ring(gym.Env):
    action_space, observation_space = gym.spaces.Discrete(2), gym.spaces.Discrete({states})
    def reset(self):
        self.at = 0
        return 0, {{}}
    def step(self, action):
        self.at = ((2 + action) * self.at + (random.random() < 0.3)) % {states}
        return self.at, -(self.at % 7) - action, False, False, {{}}
exact.solve(maintgym.tabulate(gym.make("FrozenLake-v1").unwrapped, discount=0.9))
"""


def own_steps() -> None:
    env = Press()
    env.reset()
    for action in np.random.default_rng(0).integers(3, size=OWN_STEPS).tolist():
        if env.step(action)[2]:
            env.reset()


def listing_runs() -> int:
    """List the outcomes of `Press`, and return how many there are."""
    env = Press()
    env.reset()
    return list_states(Stepper(env, None), Survey(env), LOGS, None).runs


def on_press() -> Iterator[Result]:
    model, outcomes = maintgym.tabulate(Press(), LOGS), listing_runs()
    own, listing, whole, vector = fastest(
        own_steps,
        listing_runs,
        lambda: maintgym.tabulate(Press(), LOGS),
        vector_job("maintgym/Tabular-v0", model=model),
    )
    step = own / OWN_STEPS
    for name, taken in ("listing", listing), ("listing and checking", whole):
        ratio = taken / outcomes / step
        yield Result(f"Press, {name} an outcome / a step", f"{ratio:.1f}x", "5x", ratio <= 5)
    ratio = step / (vector / WIDTH / VECTOR_STEPS)
    yield Result("Press as a vector / as written", f"{ratio:.0f}x faster", "100x", ratio >= 100)


def tables(states: int = 100_000) -> Iterator[tuple[str, list[sparse.csr_array], np.ndarray]]:
    """A table that mixes fast, and a chain of wear that mixes slowly."""
    rng, rows = np.random.default_rng(0), np.repeat(np.arange(states), 5)

    def matrix(targets: np.ndarray) -> sparse.csr_array:
        weights = rng.dirichlet(np.ones(5), states).ravel()
        return sparse.csr_array((weights, (rows, targets)), (states, states))

    costs = rng.random((states, 4))
    yield "random", [matrix(rng.integers(states, size=len(rows))) for _ in range(4)], costs
    moves = [rows - 3 * action + np.resize(np.arange(5), len(rows)) for action in range(4)]
    costs = costs + np.linspace(0, 9, states)[:, None] + np.arange(4)
    yield "wear", [matrix(targets.clip(0, states - 1)) for targets in moves], costs


def beside_quantecon(model: Tabular) -> float:
    """Return how many times faster we solve, than QuantEcon's quickest method to our precision."""
    states, actions = model.costs.shape
    pairs = np.divmod(np.arange(states * actions), actions)
    with warnings.catch_warnings(action="ignore"):  # that a discount of 1 needs a horizon
        matrix = sparse.csr_matrix(model.matrix)
        peer = markov.DiscreteDP(-model.costs.ravel(), matrix, model.discount, *pairs)
    best = new_solver(model).solution

    def by_peer() -> float:
        if model.periods:
            return -markov.backward_induction(peer, model.periods)[0][0, 0]
        return -peer.solve("modified_policy_iteration", epsilon=best.error, max_iter=10**5).v[0]

    assert abs(by_peer() - best.cost) < 1e-8 * best.cost
    ours, theirs = fastest(lambda: new_solver(model).solution, by_peer, repeats=3)
    return theirs / ours


def results() -> Iterator[Result]:
    yield from on_press()
    for name, matrices, costs in tables():
        for criterion in {"discount": 0.95}, {"discount": 0.99}, {"periods": 50}:
            ratio = beside_quantecon(Tabular(matrices, costs, **criterion))
            job = f"solving a {name} table with {criterion} / QuantEcon"
            yield Result(job, f"{ratio:.1f}x faster", "1x", ratio >= 1)

    job = "exact.solve(maintgym.tabulate(Ring(), discount=0.95, progress=False))"
    (tenth, _), (whole, peak) = (
        in_fresh_process(RING.format(states=n), job) for n in (10**5, 10**6)
    )
    figure = f"{whole / tenth:.1f}x ({whole:.0f} s, {peak:,.0f} MB)"
    yield Result("tabulating a million states / a tenth", figure, "about 10x", whole < 13 * tenth)
