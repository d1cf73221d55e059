"""What the tests share."""

import contextlib
import io
import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest

import maintgym
from maintgym import cli, exact
from maintgym.envs import catalog
from maintgym.envs.core.names import slug
from maintgym.envs.core.renewal import RenewalModel
from maintgym.registration import make_vector_env

ROOT = Path(__file__).parents[2]
RECORDS = Path(__file__).parent / "records"
REFERENCE = json.loads((Path(__file__).parent / "reference.json").read_text())
BRACKETED, UNBOUNDED = ["k-out-of-n"], ["crack-growth"]
"""These have no exact evaluation. Their own tests check what the `solved` ones check."""


class Case(NamedTuple):
    id: str
    options: dict

    def make(self, **more):
        return gym.make(self.id, **self.options, **self.rate, **more)

    def make_vec(self, num_envs, **more):
        return gym.make_vec(self.id, num_envs, **self.options, **self.rate, **more)

    @property
    def rate(self):
        """Saves solving the model. tests/release checks each preset's default rate."""
        return {"reference_rate": 7.5} if issubclass(catalog.find(self.id), RenewalModel) else {}

    @property
    def model(self):
        fields = dict(self.options)
        return catalog.find(self.id).preset(fields.pop("preset"), **fields)


def _cases():
    for env_id in [f"maintgym/{name}-v0" for name in catalog.BUILT_IN]:
        model = catalog.find(env_id)
        if model.slug() in BRACKETED:  # the tests want episodes that end, and quick solves
            yield Case(env_id, {"preset": "1-of-2", "periods": 8})
            yield Case(
                env_id, {"preset": "2-of-5", "periods": 8, "components": 2, "actions": "discrete"}
            )
            continue
        if model.slug() in UNBOUNDED:
            yield Case(
                env_id, {"preset": "2-of-3-campaign", "periods": 6, "bins": 5, "cycles": 2e7}
            )
            continue
        for preset in list(model.presets)[:2]:
            yield Case(env_id, {"preset": preset})
            if issubclass(model, RenewalModel):
                yield Case(env_id, {"preset": preset, "actions": "continuous"})


# A model joins every test that uses these by being registered.
CASES = list(_cases())
NAMES = [slug(name) for name in catalog.BUILT_IN]


def _over(cases, on_hard=()):
    ids = ["-".join([case.id[9:-3], *map(str, case.options.values())]) for case in cases]
    cases = [pytest.param(c, marks=on_hard if c.options["preset"] == "hard" else ()) for c in cases]
    return pytest.mark.parametrize("case", cases, ids=ids)


every_case = _over(CASES)
every_bounded_case = _over([case for case in CASES if slug(case.id[9:-3]) not in UNBOUNDED])
every_bounded_model = pytest.mark.parametrize("name", [n for n in NAMES if n not in UNBOUNDED])
every_model = pytest.mark.parametrize("name", NAMES)
_SOLVED = [case for case in CASES if slug(case.id[9:-3]) not in BRACKETED + UNBOUNDED]
every_solved_case = _over(_SOLVED)
every_solved_case_hard_in_long = _over(_SOLVED, on_hard=pytest.mark.long)
every_solved_model = pytest.mark.parametrize(
    "name", [n for n in NAMES if n not in BRACKETED + UNBOUNDED]
)


def vector_of(model, num_envs, **options):
    options = ({"reference_rate": 1} if isinstance(model, RenewalModel) else {}) | options
    return make_vector_env(model, num_envs, **options)


def random_policy(model, seed=0):
    """Uneven action probabilities; or for continuous actions, a wavy function of the state."""
    rng, space = np.random.default_rng(seed), model.action_space()
    weights = rng.normal(
        size=(model.observation_space().shape[0], space.shape[0] if space.shape else space.n)
    )
    if isinstance(space, gym.spaces.Box):
        return lambda seen: 0.9 * np.sin(2 * np.tanh(seen / 8) @ weights + [-0.8, -0.4])

    def probabilities(seen):
        odds = np.exp(np.tanh(seen @ weights.astype(np.float32)))
        if space.shape:  # every further random flag would double the work
            return np.where(np.arange(space.n) < 3, odds / (1 + odds), odds > 2)
        return odds / odds.sum(axis=1, keepdims=True)

    return probabilities


def assert_simulation_agrees(model, policy, cost=None, episodes=100_000):
    """Within 4 standard errors of `cost`; by default of the exact cost, and the exact failures."""
    run = maintgym.simulate(model, policy, episodes, seed=1)
    if cost is None:
        result = exact.evaluate(model, policy)
        cost = result.cost
        # Twice the 95% margins are 4 standard errors, which allow for rare failures too.
        low, high = 2 * np.array(run.failures_interval) - run.failures
        slack = result.failures_error + 2e-6 * result.failures
        is_outside = result.failures < low - slack or result.failures > high + slack  # not if NaN
        assert not is_outside, (result, run)
    assert abs(run.cost - cost) <= 4 * run.stderr + 2e-6 * abs(cost), (run.cost, run.stderr, cost)


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


def command(*arguments):
    """Run `maintgym` in this process."""
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["maintgym", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        pytest.raises(SystemExit) as stop,
    ):
        cli.main()
    return Outcome(stop.value.code, out.getvalue(), err.getvalue())


def python(code, **options):
    """Run code in a fresh interpreter, and return what it prints."""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout
