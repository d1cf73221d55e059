"""How often a fit warns of records that were drawn from a model which does fit."""

import collections
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from measure import Result

from maintgym import fit, load_scenario
from maintgym.studies.second_opinion import contradictions

DRAWS = 400
MOST = 0.03
"""The aim is 1 to 2%, and so many draws can exceed that by chance."""
SCENARIO = 'version = 1\nmodel = "age-rescheduling"\npreset = "paper"\nfields.availability = 1\n'


def with_advice(result: fit.LifetimeFit) -> list[str]:
    """Return a fit's warnings, and those from costing its advice under the records' curve."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "s.toml"
        path.write_text(SCENARIO)
        result.write(path)
        return [*result.warnings, *contradictions(load_scenario(path))]


def lives(count: int, draw: Callable[[np.random.Generator, int], np.ndarray]) -> Callable:
    return lambda rng: with_advice(fit.lifetimes({"time": draw(rng, count)}))


def job_log(rng: np.random.Generator) -> list[str]:
    """Twenty machines with six lives each, PM at a fixed age, and some other work."""
    life = 590 * rng.weibull(2.2, (20, 6))
    ends = np.minimum(life, 365).cumsum(axis=1)
    time = np.hstack([ends, rng.uniform(0, ends[:, -1:], (20, 3))])
    event = np.hstack([np.where(life < 365, "CM", "PM"), np.full((20, 3), "Oil")])
    order = time.argsort(axis=1)
    log = {
        "unit": np.repeat(range(20), 9),
        "time": np.take_along_axis(time, order, axis=1).ravel(),
        "event": np.take_along_axis(event, order, axis=1).ravel(),
    }
    return with_advice(fit.lifetimes(log, rows="events", unit="unit", failure="CM", renews="CM,PM"))


def wear(shape: float, noise: float) -> Callable:
    def warnings(rng: np.random.Generator) -> list[str]:
        level = rng.gamma(shape, 1 / shape, (10, 30)).cumsum(axis=1) + rng.normal(
            0, noise, (10, 30)
        )
        log = {"unit": np.repeat(range(10), 30), "time": [*range(30)] * 10, "level": level.ravel()}
        return list(fit.wear(log).warnings)

    return warnings


DESIGNS = {
    "20 Weibull lives": lives(20, lambda rng, count: 50 * rng.weibull(3, count)),
    "80 Weibull lives": lives(80, lambda rng, count: 50 * rng.weibull(2, count)),
    "80 exponential lives": lives(80, lambda rng, count: rng.exponential(50, count)),
    "80 lognormal lives": lives(80, lambda rng, count: rng.lognormal(4, 0.7, count)),
    "a job log of 120 lives": job_log,
    "wear that is even": wear(shape=2, noise=0),
    "wear in rare jumps": wear(shape=0.1, noise=0),
    "wear on a noisy gauge": wear(shape=2, noise=0.7),
}


def results() -> Iterator[Result]:
    for name, warnings in DESIGNS.items():
        found = [warnings(np.random.default_rng(seed)) for seed in range(DRAWS)]
        share = np.mean([bool(each) for each in found])
        kinds = collections.Counter(" ".join(said.split()[:5]) for each in found for said in each)
        yield Result(f"false alarms: {name}", f"{share:.1%} {dict(kinds)}", "2%", share <= MOST)
