"""Seeded scores that take each route of scoring. They use public names alone.

`python -m support.snapshots` stores their figures, and tests/release checks them ever after.
"""

import dataclasses
import math
import warnings

import gymnasium as gym
import numpy as np

import maintgym
from maintgym import envs, exact
from support.wrappers import Doubled, Redrawn, Twice

LOTS = "maintgym/LotSizing-v0"


def lots(**fields):
    return envs.LotSizing.preset(**fields)


def ages(**fields):
    return envs.AgeRescheduling.preset(tick=2, max_interval=40, **fields)


def lot_suite(**options):
    return maintgym.Suite([lots(pm_cost=cost) for cost in (100, 500, 900)], **options)


def age_suite():
    return maintgym.Suite([ages(pm_cost=cost) for cost in (150, 250)])


def hidden_wear(**fields):
    return envs.KOutOfN.preset("1-of-2", periods=6, **fields)


def lot_rule():
    return exact.rule(lots(), "lot-for-lot", pm_threshold=3)


def age_rule():
    return exact.rule(ages(), "retry", first_attempt=24, retry_interval=4)


def halving():
    """The rule for lots, as a function of `Doubled` observations."""
    policy = lot_rule().policy
    return lambda seen: policy(seen / 2)


class Counting:
    """A policy with memory, which makes nothing at every third step."""

    def __init__(self):
        self.rule = lot_rule().policy

    def predict(self, observation, state=None, episode_start=None):
        seen = np.atleast_2d(observation)[:, :3]
        steps = np.zeros(len(seen), int) if state is None else state * ~episode_start
        actions = np.where(steps % 3 == 2, 0, self.rule(seen))
        return actions.reshape(np.shape(observation)[:-1]), steps + 1


class TrainedIn:
    """Holds its training environment, as a model of Stable-Baselines3 does."""

    logger = None

    def __init__(self, env, act):
        self.env, self.act = env, act

    def get_env(self):
        return self.env

    def predict(self, observation):
        return self.act(observation), None


def doubled():
    return Doubled(gym.make(LOTS))


def redrawn():
    return Redrawn(lambda cost: gym.make(LOTS, pm_cost=cost), [500, 200])


def suite_env(suite):
    return gym.make("maintgym/Suite-v0", suite=suite)


def small_cracks():
    return envs.CrackGrowth.preset("2-of-3-campaign", periods=6, bins=5, cycles=2e7)


def repair_the_first(model):
    first = np.arange(model.components) == 0
    return lambda seen: model.action(repair=np.tile(first, (len(seen), 1)))


def large_fleet_rule():
    return exact.rule(envs.Fleet.preset("large", periods=3), "run-to-failure")


def row(env, policy):
    """The policy's row of a comparison, which takes the best route that it can."""
    found = maintgym.compare(env, {"mine": policy}, episodes=300, seed=5)["mine"]
    names = "cost error gap exact at_most gap_stderr gap_range simulation notes"
    return {name: getattr(found, name) for name in names.split()}


ROUTES = {
    "exact": lambda: exact.evaluate(lots(), lot_rule()),
    "exact, in known wrappers": lambda: exact.evaluate(gym.make(LOTS), lot_rule()),
    "exact, made for another model": lambda: exact.evaluate(lots(pm_cost=50), lot_rule()),
    "exact, on a suite": lambda: exact.evaluate(lot_suite(), lot_rule()),
    "exact, on a suite with no context": lambda: exact.evaluate(
        lot_suite(context=False), lot_rule().policy.__call__
    ),
    "exact, in a comparison": lambda: row(lots(), lot_rule()),
    "regret": lambda: maintgym.play(lots(), lot_rule(), 200, seed=3),
    "regret, of the optimum": lambda: maintgym.play(lots(), exact.solve(lots()), 50, seed=3),
    "regret, with memory": lambda: row(lots(), Counting()),
    "regret, on a suite": lambda: maintgym.play(lot_suite(), lot_rule(), 200, seed=3),
    "regret, with memory on a suite": lambda: row(lot_suite(), Counting()),
    "played, in known wrappers": lambda: maintgym.play(gym.make(LOTS), lot_rule(), 100, seed=3),
    "played, in a vector": lambda: maintgym.play(gym.make_vec(LOTS, 7), lot_rule(), 100, seed=3),
    "played": lambda: maintgym.play(doubled(), halving(), 100, seed=3),
    "played, to evaluate": lambda: exact.evaluate(Twice(gym.make(LOTS)), lot_rule()),
    "played, in a comparison": lambda: row(doubled(), halving()),
    "played, to simulate": lambda: maintgym.simulate(doubled(), halving(), 100, seed=3),
    "played, on several models": lambda: maintgym.play(redrawn(), lot_rule(), 100, seed=3),
    "played, on a suite": lambda: maintgym.play(
        Twice(suite_env(lot_suite())), lot_rule(), 100, seed=3
    ),
    "played, and cut short": lambda: maintgym.play(
        gym.make(LOTS, max_episode_steps=4), lot_rule(), 50, seed=3
    ),
    "played, where it was trained": lambda: maintgym.play(
        lots(), TrainedIn(doubled(), halving()), 100, seed=3
    ),
    "not played where it was trained on several models": lambda: maintgym.play(
        lots(), TrainedIn(redrawn(), lot_rule().policy), 20, seed=3
    ),
    "not played where its training was cut short": lambda: exact.evaluate(
        lots(), TrainedIn(gym.make(LOTS, max_episode_steps=2), lot_rule().policy)
    ),
    "simulated": lambda: maintgym.simulate(lots(), lot_rule(), 3000, seed=3),
    "simulated, with memory": lambda: maintgym.simulate(lots(), Counting(), 300, seed=3),
    "simulated, on a suite": lambda: maintgym.simulate(lot_suite(), lot_rule(), 300, seed=3),
    "simulated, against a lower bound": lambda: maintgym.play(
        large_fleet_rule().policy.model, large_fleet_rule(), 200, seed=3
    ),
    "simulated, against the best known": lambda: exact.evaluate(
        small_cracks(), repair_the_first(small_cracks())
    ),
    "renewal: exact": lambda: exact.evaluate(ages(), age_rule()),
    "renewal: regret": lambda: maintgym.play(ages(), age_rule(), 300, seed=3),
    "renewal: regret, on a suite": lambda: maintgym.play(age_suite(), age_rule(), 100, seed=3),
    "renewal: simulated, on a suite": lambda: maintgym.simulate(age_suite(), age_rule(), 50, 3),
    "bracket: regret": lambda: exact.evaluate(hidden_wear(), repair_the_first(hidden_wear())),
    "bracket: played, with the wear revealed": lambda: maintgym.play(
        gym.Wrapper(gym.make("maintgym/KOutOfN-v0", model=hidden_wear(), reveal=True)),
        exact.rule(hidden_wear(), "do-nothing"),
        episodes=100,
        seed=3,
    ),
}


def flattened(value, path=""):
    """Each number, flag and sentence in a result, by its path. A NaN is left out."""
    if dataclasses.is_dataclass(value):
        value = {name: item for name, item in vars(value).items() if name != "episode_costs"}
    if isinstance(value, tuple | list):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        parts = [flattened(item, f"{path}.{key}") for key, item in value.items()]
        return {key: item for part in parts for key, item in part.items()}
    return {} if isinstance(value, float) and math.isnan(value) else {path: value}


def figures(name):
    """What a route gives, with the warnings that it raises."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", maintgym.UncheckedWarning)
        result = ROUTES[name]()
    unchecked = [str(each.message) for each in caught if each.category is maintgym.UncheckedWarning]
    return flattened(result) | flattened(unchecked, "warnings")
