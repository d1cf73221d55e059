"""What the fixed suites promise: that scoring is quick, and that no one policy serves."""

import math
import os
import tempfile
import warnings
from collections.abc import Iterator
from unittest import mock

from measure import Result, in_fresh_process

import maintgym
from maintgym import exact
from maintgym.envs.suites.fixed import DESIGNS
from maintgym.exact.lookup import solver_for
from maintgym.exact.scoring.scores import score

EPISODES = 100
"""For each pair of members, where wear is hidden."""


def best_single_gap(suite: maintgym.Suite) -> float:
    """The least mean gap of one member's optimum. A member is dropped once it cannot be best."""
    solver, least = solver_for(suite), math.inf
    policies = [solver.of_member(number).solution for number in range(len(suite))]
    central = exact.evaluate(suite, policies[suite.central_member]).gaps
    hardest = sorted(range(len(suite)), key=lambda number: -central[number])
    for number in reversed(hardest):
        total = 0.0
        for other in hardest:
            total += score(suite[other], policies[number], EPISODES).estimate
            if total > least:
                break
        least = min(least, total)
    return least / len(suite)


def scoring_times(name: str) -> Result:
    setup = f"suite = maintgym.suite({name!r}, 'test')"
    job = "exact.evaluate(suite, exact.solve(suite[0], progress=False))"
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, MAINTGYM_CACHE=cache):
        first, later = (in_fresh_process(setup, job)[0] for _ in range(2))
    return Result(f"score {name}@test", f"{first:.0f} s, then {later:.0f} s", "120 s", first < 120)


def results() -> Iterator[Result]:
    yield from map(scoring_times, DESIGNS)
    for name in DESIGNS:
        with warnings.catch_warnings(action="ignore", category=exact.BoundWarning):
            gap = best_single_gap(maintgym.suite(name, "test"))
        yield Result(f"best single member's gap, {name}@test", f"{gap:.1%}", "10%", gap >= 0.1)
