"""Stand-ins for the generators of NumPy, SciPy and `random`. They branch where those would draw.

A method that has no stand-in refuses by its name, so nothing is drawn unseen.
"""

import contextlib
import functools
import itertools
import math
import os
import random
from collections.abc import Callable, Iterator, MutableSequence, Sequence
from typing import Any, NoReturn

import numpy as np
from gymnasium.utils import seeding
from scipy import stats

from maintgym.exact.tabulation.branching import UNREPEATABLE, refuse
from maintgym.exact.tabulation.continuous import Draw, continuous_draw
from maintgym.exact.tabulation.laws import DrawnLaw, uniform_index, weighted_index, whole_draw

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_NUMBERS = (int, float, np.generic, Draw)
_GENERATOR, _RANDOM_STATE, _RANDOM = GENERATORS
"""The real classes, whose names in their modules are patched while listing."""


def _each(draw: Callable[..., Any], size: Any, *parameters: Any) -> Any:
    """Draw once, or fill an array as NumPy does: by `size`, or by broadcasting the parameters."""
    if size is None and all(map(isinstance, parameters, itertools.repeat(_NUMBERS))):
        return draw(*parameters)
    arrays = np.broadcast_arrays(*parameters) if parameters else []
    shape = arrays[0].shape if size is None else np.empty(size, bool).shape
    columns = [np.broadcast_to(array, shape).ravel().tolist() for array in arrays]
    values = [draw(*(column[k] for column in columns)) for k in range(math.prod(shape))]
    return np.array(values).reshape(shape) if shape or size is not None else values[0]


def _whole(family: Any) -> Callable[..., int]:
    return lambda *parameters: whole_draw(DrawnLaw(family, parameters))


def _scaled(family: Any) -> Callable[..., Any]:
    """Return a draw whose parameters are the family's shapes, a location and a scale."""

    def draw(*parameters: float) -> Any:
        *shapes, loc, scale = parameters
        return continuous_draw(DrawnLaw(family, tuple(map(float, shapes))), loc, scale)

    return draw


def _uniform(low: float, high: float) -> Any:
    return continuous_draw(None, low, high - low)


def _between(low: int, high: int) -> int:
    return int(low) + uniform_index(int(high) - int(low))


def _triangular(low: float, mode: float, high: float) -> Any:
    return _scaled(stats.triang)((mode - low) / (high - low), low, high - low)


def _lognormal(mean: float, sigma: float) -> Any:
    return _scaled(stats.lognorm)(sigma, 0, math.exp(mean))


def _without_replacement(weights: Sequence[float], count: int) -> list[int]:
    """Branch on `count` different indices, one after another."""
    left = list(weights)
    picked = []
    for _ in range(count):
        picked.append(weighted_index(left))
        left[picked[-1]] = 0
    return picked


def _refuse_fixed_seed(seed: object) -> None:
    """Refuse a seed that would fix the draws. None, or another generator, fixes nothing."""
    if seed is not None and not isinstance(seed, GENERATORS):
        refuse(
            "fixes a seed, so its draws are not random",
            "Seed only when reset is given a seed, or once in the constructor.",
        )


class _StandsIn(type):
    """Lets a stand-in's class take the real one's name, and still pass `isinstance`."""

    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, cls.__bases__[-1])


class _StandIn:
    """What all three stand-ins share."""

    def seed(self, seed: object = None, *options: object) -> None:
        _refuse_fixed_seed(seed)

    def shuffle(self, x: MutableSequence[Any]) -> None:
        order = _without_replacement([1] * len(x), len(x))
        shuffled = x[order] if isinstance(x, np.ndarray) else [x[k] for k in order]
        for place, item in enumerate(shuffled):
            x[place] = item

    def __deepcopy__(self, memo: object) -> "_StandIn":
        return self


class _NumpyStandIn(_StandIn):
    """The methods that NumPy's two kinds of generator share, with the same arguments."""

    def random(self, size: Any = None, dtype: Any = None) -> Any:
        return continuous_draw() if size is None else _each(continuous_draw, size)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return _each(_uniform, size, low, high)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return _each(_scaled(stats.norm), size, loc, scale)

    def standard_normal(self, size: Any = None) -> Any:
        return self.normal(size=size)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        return _each(_scaled(stats.expon), size, 0, scale)

    def standard_exponential(self, size: Any = None) -> Any:
        return self.exponential(size=size)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        return _each(_scaled(stats.gamma), size, shape, 0, scale)

    def standard_gamma(self, shape: Any, size: Any = None) -> Any:
        return self.gamma(shape, size=size)

    def weibull(self, a: Any, size: Any = None) -> Any:
        return _each(_scaled(stats.weibull_min), size, a, 0, 1)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        return _each(_lognormal, size, mean, sigma)

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        return _each(_scaled(stats.beta), size, a, b, 0, 1)

    def triangular(self, left: Any, mode: Any, right: Any, size: Any = None) -> Any:
        return _each(_triangular, size, left, mode, right)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return _each(_whole(stats.binom), size, n, p)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        return _each(_whole(stats.poisson), size, lam)

    def geometric(self, p: Any, size: Any = None) -> Any:
        return _each(_whole(stats.geom), size, p)

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return _each(_whole(stats.nbinom), size, n, p)

    def hypergeometric(self, ngood: Any, nbad: Any, nsample: Any, size: Any = None) -> Any:
        return _each(_whole(stats.hypergeom), size, ngood + nbad, ngood, nsample)

    def multinomial(self, n: int, pvals: Any, size: Any = None) -> np.ndarray:
        """Branch on the counts of `n` trials, once or for each entry of `size`."""

        def counts() -> list[int]:
            """Draw each count as a binomial of the remaining trials. The last takes the rest."""
            found: list[int] = []
            for k, share in enumerate(pvals[:-1]):
                rest = max(1 - math.fsum(pvals[:k]), 0)
                # The last share above 0 takes all that is left, whatever the rounding.
                chance = share / rest if rest > share + 1e-12 else 1.0
                found.append(whole_draw(DrawnLaw(stats.binom, (n - sum(found), chance))))
            return [*found, n - sum(found)]

        shape = () if size is None else np.empty(size, bool).shape
        return np.array([counts() for _ in range(math.prod(shape))]).reshape(*shape, -1)

    def choice(self, a: Any, size: Any = None, replace: bool = True, p: Any = None) -> Any:
        """Branch on the items that are picked from `a`, or from `range(a)` if it is a number."""
        is_count = isinstance(a, int | np.integer)
        count = a if is_count else len(a)
        weights = p.tolist() if isinstance(p, np.ndarray) else p
        if p is not None and (len(weights) != count or abs(sum(weights) - 1) > 1e-3):
            raise ValueError("the probabilities of a choice must sum to 1, with one for each item")
        if size is not None and not replace:
            shape = np.empty(size, bool).shape
            weights = [1] * count if p is None else weights
            index = np.reshape(_without_replacement(weights, math.prod(shape)), shape).astype(int)
        elif p is None:
            index = _each(uniform_index, size, count)
        else:
            index = _each(functools.partial(weighted_index, weights), size)
        return index if is_count else np.asarray(a)[index]

    def permutation(self, x: Any) -> np.ndarray:
        items = np.arange(x) if isinstance(x, int | np.integer) else np.array(x)
        self.shuffle(items)  # type: ignore[arg-type]
        return items


class ListingGenerator(_NumpyStandIn, _GENERATOR):  # type: ignore[misc, valid-type]
    """Stands in for `np.random.default_rng()`, and so for Gymnasium's `np_random`."""

    def __init__(self, seed: object = None) -> None:
        _refuse_fixed_seed(seed)
        _GENERATOR.__init__(self, np.random.PCG64(0))

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = int, endpoint: bool = False
    ) -> Any:
        low, high = (0, low) if high is None else (low, high)
        drawn = _each(_between, size, low, np.add(high, endpoint))
        return np.asarray(drawn).astype(dtype)[()]


class ListingRandomState(_NumpyStandIn, _RANDOM_STATE, metaclass=_StandsIn):  # type: ignore[misc, valid-type]
    """Stands in for NumPy's older generator, and for its global functions."""

    def __init__(self, seed: object = None) -> None:
        _refuse_fixed_seed(seed)
        _RANDOM_STATE.__init__(self, np.random.PCG64(0))

    def randint(self, low: Any, high: Any = None, size: Any = None, dtype: Any = int) -> Any:
        low, high = (0, low) if high is None else (low, high)
        drawn = _each(_between, size, low, high)
        return drawn.astype(dtype) if isinstance(drawn, np.ndarray) else drawn

    def rand(self, *shape: int) -> Any:
        return self.random(shape or None)

    def randn(self, *shape: int) -> Any:
        return self.normal(size=shape or None)

    random_sample = sample = ranf = _NumpyStandIn.random


class ListingRandom(_StandIn, _RANDOM, metaclass=_StandsIn):  # type: ignore[misc, valid-type]
    """Stands in for `random.Random()`, and for that module's functions."""

    def __init__(self, seed: object = None) -> None:
        _refuse_fixed_seed(seed)

    def random(self) -> Any:
        return continuous_draw()

    def uniform(self, a: float, b: float) -> Any:
        return _uniform(a, b)

    def randrange(self, start: int, stop: int | None = None, step: int = 1) -> int:
        return self.choice(range(start) if stop is None else range(start, stop, step))

    def randint(self, a: int, b: int) -> int:
        return _between(a, b + 1)

    def getrandbits(self, k: int) -> int:
        return uniform_index(2**k)

    def choice(self, seq: Sequence[Any]) -> Any:
        return seq[uniform_index(len(seq))]

    def choices(
        self, population: Any, weights: Any = None, *, cum_weights: Any = None, k: int = 1
    ) -> list[Any]:
        if cum_weights is not None:
            weights = [b - a for a, b in itertools.pairwise([0, *cum_weights])]
        weights = [1] * len(population) if weights is None else list(weights)
        if len(weights) != len(population):
            raise ValueError("a choice needs one weight for each item")
        return [population[weighted_index(weights)] for _ in range(k)]

    def sample(self, population: Sequence[Any], k: int) -> list[Any]:
        return [population[index] for index in _without_replacement([1] * len(population), k)]

    def binomialvariate(self, n: int = 1, p: float = 0.5) -> int:
        return whole_draw(DrawnLaw(stats.binom, (n, p)))

    def gauss(self, mu: float = 0.0, sigma: float = 1.0) -> Any:
        return _scaled(stats.norm)(mu, sigma)

    normalvariate = gauss

    def expovariate(self, lambd: float = 1.0) -> Any:
        return _scaled(stats.expon)(0, 1 / lambd)

    def gammavariate(self, alpha: float, beta: float) -> Any:
        return _scaled(stats.gamma)(alpha, 0, beta)

    def weibullvariate(self, alpha: float, beta: float) -> Any:
        return _scaled(stats.weibull_min)(beta, 0, alpha)

    def lognormvariate(self, mu: float, sigma: float) -> Any:
        return _lognormal(mu, sigma)

    def betavariate(self, alpha: float, beta: float) -> Any:
        return _scaled(stats.beta)(alpha, beta, 0, 1)

    def triangular(self, low: float = 0.0, high: float = 1.0, mode: float | None = None) -> Any:
        return _triangular(low, (low + high) / 2 if mode is None else mode, high)


def _refuser(name: str) -> Callable[..., NoReturn]:
    def refuse_draw(*arguments: object, **keywords: object) -> NoReturn:
        refuse(f"calls {name}, whose outcomes tabulate cannot list", "Use another distribution.")

    return refuse_draw


def _refuse_other_methods(stand_in: type) -> None:
    """Make every method that a stand-in would inherit from the real generator a refusal."""
    real = stand_in.__bases__[-1]
    for name in dir(real):
        is_inherited = getattr(stand_in, name) is getattr(real, name)
        if is_inherited and name[0] != "_" and callable(getattr(real, name)):
            setattr(stand_in, name, _refuser(name))


for _stand_in in ListingGenerator, ListingRandomState, ListingRandom:
    _refuse_other_methods(_stand_in)
_STAND_INS = ListingGenerator(), ListingRandomState(), ListingRandom()


def stand_in_for(value: object) -> object:
    """Return the stand-in for a generator, or for one of its methods. Anything else gives None."""
    owner = getattr(value, "__self__", None) if callable(value) else value
    if isinstance(owner, random.SystemRandom):
        return None  # it is refused when it draws
    for real, stand_in in zip(GENERATORS, _STAND_INS, strict=True):
        if isinstance(owner, real):
            return stand_in if owner is value else getattr(stand_in, value.__name__)  # type: ignore[attr-defined]
    return None


def _scipy_draw(family: Any, *arguments: Any, **keywords: Any) -> Any:
    """Stand in for the method `rvs` of each of SciPy's families."""
    _refuse_fixed_seed(keywords.pop("random_state", None))
    is_discrete = isinstance(family, stats.rv_discrete)
    most = family.numargs + (1 if is_discrete else 2)  # the shapes, a location and any scale
    size = arguments[most] if len(arguments) > most else keywords.pop("size", None)
    arguments = arguments[:most]
    # A frozen distribution has its own copy of its family, which would defeat the caches.
    shared = getattr(stats, str(family.name), None)
    family = shared if type(shared) is type(family) else family

    def draw(*parameters: float) -> Any:
        """Branch on one value of the family, given a single number for each parameter."""
        named = tuple(zip(keywords, parameters[len(arguments) :], strict=True))
        law = DrawnLaw(family, parameters[: len(arguments)], named)
        if hasattr(family, "xk"):  # it lists its own values
            return family.xk[weighted_index(family.pk.tolist())] + sum(parameters)
        return whole_draw(law) if is_discrete else continuous_draw(law)

    return _each(draw, size, *arguments, *keywords.values())


def _system_draw(*arguments: object) -> NoReturn:
    refuse("draws from the operating system", UNREPEATABLE)


def _patches() -> Iterator[tuple[object, str, object]]:
    """Yield each module or class to patch, with a name and its new value."""
    _, numpy_global, python_global = _STAND_INS
    for module, stand_in in (np.random, numpy_global), (random, python_global):
        for name in module.__all__:
            if name[0].islower() and hasattr(stand_in, name):
                yield module, name, getattr(stand_in, name)
    yield np.random, "default_rng", ListingGenerator
    yield np.random, "RandomState", ListingRandomState
    yield random, "Random", ListingRandom
    yield seeding, "np_random", lambda seed=None: (ListingGenerator(seed), 0)
    yield stats.rv_discrete, "rvs", _scipy_draw
    yield stats.rv_continuous, "rvs", _scipy_draw
    yield os, "urandom", _system_draw
    yield random, "_urandom", _system_draw


@contextlib.contextmanager
def global_stand_ins() -> Iterator[None]:
    """Put stand-ins in the place of the libraries' global functions and constructors."""
    with contextlib.ExitStack() as restoring:
        for owner, name, stand_in in list(_patches()):
            if name in vars(owner):
                restoring.callback(setattr, owner, name, vars(owner)[name])
            else:
                restoring.callback(delattr, owner, name)
            setattr(owner, name, stand_in)
        yield
