"""Each way of drawing is listed with its true probabilities, as the real generator shows them."""

import bisect
import math
import random
import time
from collections import Counter
from random import randint

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from maintgym import InputError, exact, tabulate

MODULE_RNG = np.random.default_rng(1)
LIFE = stats.weibull_min(2, scale=3)
LISTED = stats.rv_discrete(values=([1, 5], [0.25, 0.75]))


class OneDraw(gym.Env):
    """Its one step shows what `draw` gives."""

    action_space = gym.spaces.Discrete(1)

    def __init__(self, draw, reward=lambda env: 0):
        self.draw, self.reward = draw, reward
        self.old, self.dice = np.random.RandomState(1), random.Random(1)
        self.space = gym.spaces.MultiDiscrete([2, 3], seed=0)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return self.draw(self), self.reward(self), True, False, {}


def shuffled(generator):
    items = [1, 2, 4]
    generator.shuffle(items)
    return 10 * items[0] + items[1]


def until_success(env):
    tries = 1
    while env.np_random.random() > 0.7:
        tries += 1
    return tries


def twice_compared(env):
    draw = env.np_random.normal(1, 2)
    return int(draw > 0) + int(draw > 2) + 4 * int(abs(draw) < 1)


# ruff: noqa: NPY002
DRAWS = {
    "integers": lambda e: e.np_random.integers(2, 5, endpoint=True),
    "randint": lambda e: np.random.randint(3) + 10 * e.old.randint(1, 3),
    "random's randint, imported": lambda e: randint(1, 3) + 10 * e.dice.randrange(0, 6, 2),
    "choice": lambda e: e.np_random.choice([3, 5, 9], p=[0.2, 0, 0.8]),
    "choice without replacement": lambda e: (
        np.random.choice(4, 2, False, [0.1, 0.2, 0.3, 0.4]) @ [1, 4]
    ),
    "choices": lambda e: sum(random.choices([0, 1, 3], cum_weights=[1, 3, 4], k=2)),
    "sample": lambda e: sum(e.dice.sample(range(4), 2)) + 10 * random.choice([0, 1]),
    "shuffle": lambda e: shuffled(e.np_random) + 100 * shuffled(random),
    "permutation": lambda e: np.random.permutation(3) @ [1, 3, 9],
    "binomial by rows": lambda e: MODULE_RNG.binomial([1, 3], [0.5, 0.1]) @ [1, 2],
    "poisson": lambda e: e.old.poisson(2.5),
    "geometric": lambda e: np.random.geometric(0.4),
    "negative binomial": lambda e: e.np_random.negative_binomial(2, 0.6),
    "hypergeometric": lambda e: e.np_random.hypergeometric(3, 5, 4),
    "multinomial": lambda e: e.np_random.multinomial(3, [0.2, 0.5, 0.3]) @ [1, 4, 16],
    "a new generator": lambda e: np.random.default_rng().integers(3),
    "a space": lambda e: e.space.sample() @ [1, 2],
    "a loop": until_success,
    "a vector of uniforms": lambda e: (e.np_random.random(3) < [0.1, 0.5, 0.8]) @ [1, 2, 4],
    "cumulative sums": lambda e: np.argmax(np.cumsum([0.2, 0.3, 0.5]) > np.random.rand()),
    "searchsorted": lambda e: np.searchsorted([0.2, 0.5, 1], e.np_random.uniform()),
    "bisect": lambda e: bisect.bisect([20, 50], 100 * random.random()),
    "compared twice": twice_compared,
    "negated": lambda e: int(np.float64(1) - e.np_random.beta(2, 5) >= 0.7),
    "int": lambda e: int(e.np_random.normal(0.3, 1)),
    "round": lambda e: round(random.gauss(2, 1)),
    "ceil": lambda e: math.ceil(e.np_random.exponential(0.8)),
    "NumPy's floor": lambda e: np.floor(e.np_random.gamma(2, 0.7)),
    "NumPy's round and clip": lambda e: np.clip(np.round(np.random.normal(1, 2)), 0, 3),
    "clip, then round": lambda e: int(np.clip(np.random.lognormal(0.2, 0.5), 0, 3)),
    "rounded vector": lambda e: np.maximum(e.old.randn(2), 0).astype(int).sum(),
    "weibull": lambda e: (
        int(2 * e.np_random.weibull(1.5)) + 10 * (random.weibullvariate(2, 3) > 1.5)
    ),
    "triangular": lambda e: (
        int(np.random.triangular(0, 1, 4)) + 10 * int(random.triangular(0, 4, 3))
    ),
    "random's others": lambda e: (random.expovariate(2) > 1) + 2 * (random.gammavariate(2, 3) > 4),
    "SciPy's discrete": lambda e: stats.binom.rvs(3, 0.4, loc=2) + 10 * LISTED.rvs(),
    "SciPy's vector": lambda e: stats.bernoulli(0.3).rvs(size=2, random_state=e.np_random).sum(),
    "SciPy's continuous": lambda e: int(LIFE.rvs(random_state=e.old)),
}


@pytest.mark.parametrize("draw", DRAWS.values(), ids=list(DRAWS))
def test_a_draw_is_listed_as_the_real_generator_makes_it(draw, monkeypatch):
    monkeypatch.setattr("maintgym.exact.tabulation.checks.LEAST_STEPS", 30)
    env = OneDraw(draw)
    model = tabulate(env)
    values = model.interface.observations.numbers[model.observation_of[model.outcomes.targets], 0]
    listed = dict(zip(values.tolist(), model.outcomes.probabilities, strict=True))

    env.reset(seed=0)
    np.random.seed(0)
    random.seed(0)
    count = 1500
    real = Counter(float(draw(env)) for _ in range(count))
    assert real.keys() <= listed.keys()
    for value, probability in listed.items():
        assert stats.binomtest(real[value], count, min(probability, 1)).pvalue > 1e-5, value


def test_a_noisy_reward_counts_by_its_mean_given_what_the_step_found_out():
    def beyond_one(env):
        draw = env.np_random.normal()
        return max(draw - 1, 0) + 3 * env.np_random.uniform(0, 4)

    best = exact.solve(tabulate(OneDraw(lambda env: 0, beyond_one)))
    assert -best.cost == pytest.approx(stats.norm.pdf(1) - stats.norm.sf(1) + 6, 1e-9)
    assert "means" in best.notes[0]


def test_a_cut_tail_goes_into_the_error():
    best = exact.solve(tabulate(OneDraw(lambda env: 0, lambda env: -env.np_random.geometric(0.05))))
    assert 0 < abs(best.cost - 20) <= best.error < 1e-9


def test_a_very_rare_and_costly_failure_is_never_cut():
    def failing(env):
        return -1e18 * env.np_random.binomial(1, 0.5) if env.np_random.random() < 1e-16 else 0

    assert exact.solve(tabulate(OneDraw(lambda env: 0, failing))).cost == pytest.approx(50)


def reseeded(env):
    np.random.seed(42)
    return np.random.randint(2)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda e: e.np_random.zipf(2), "calls zipf"),
        (lambda e: math.log(random.random()) < -1, r"math\.log.*value of a continuous draw"),
        (lambda e: e.np_random.random(), "observation holds a continuous draw"),
        (lambda e: int(random.random() < random.random()), "mix of two"),
        (lambda e: e.np_random.integers(10**9), "more than 100,000 values"),
        (reseeded, r"seed\(42\).*fixes a seed"),
        (lambda e: random.SystemRandom().randint(0, 1), "operating system"),
        (lambda e: time.perf_counter_ns(), "same state and draws.*another observation"),
        (lambda e: stats.multinomial.rvs(1, [0.999999, 1e-6])[0], "NumPy's global generator"),
    ],
)
def test_a_draw_that_cannot_be_listed_is_refused(draw, message):
    with pytest.raises(InputError, match=message):
        tabulate(OneDraw(draw))


def test_a_wrong_probability_is_caught_by_the_real_costs(monkeypatch):
    monkeypatch.setattr("maintgym.exact.tabulation.laws._equal_shares", lambda count: [0.7, 0.3])
    with pytest.raises(InputError, match="beyond chance"):
        tabulate(OneDraw(lambda env: 0, lambda env: random.randint(0, 1)))
