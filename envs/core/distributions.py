"""Continuous distributions, as mappings or from SciPy, truncated to where they make sense."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from numbers import Real
from typing import Annotated, Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from pydantic import PlainSerializer, PlainValidator
from scipy import stats

from maintgym.envs.core.families import CLOSED_FORMS, FAMILIES
from maintgym.envs.core.first_failure import FirstFailure, causes_in
from maintgym.envs.errors import InputError, unknown

Frozen: TypeAlias = Any
"""A frozen SciPy distribution. SciPy gives these no public type."""
_MAY_BE_NEGATIVE = {"mean", "mu", "low", "high"}
_SCIPY = "scipy."
"""The prefix of a family that is named as in `scipy.stats`, and takes SciPy's parameters."""
LEAST_MASS = 1e-12
"""A law with less than this in its allowed range is refused."""
LEAST_MASS_TO_REJECT = 0.25
"""If truncation keeps less, rejecting so many draws would be slower than inverting."""


class _Masses(NamedTuple):
    """How truncation divides a law's probability."""

    below: float
    above: float
    kept: float


class _Standardised(NamedTuple):
    """A law as a closed form at location 0 and scale 1, with what moves it from there."""

    name: str
    """Its key in `CLOSED_FORMS`. The functions themselves could not be pickled."""
    location: float
    scale: float
    shapes: tuple[float, ...]


@lru_cache(maxsize=256)  # freezing takes longer than all the rest of making a model
def _frozen(family: str, values: tuple[tuple[str, float], ...]) -> Frozen:
    """Return SciPy's distribution for a family and its parameters, which come as (name, value)."""
    named = dict(values)
    if causes := causes_in(family, named):
        return FirstFailure(tuple(parse(cause, math.inf) for cause in causes))
    if family.startswith(_SCIPY):
        return getattr(stats, family.removeprefix(_SCIPY))(**named)
    to_scipy = FAMILIES[family].parameterisations[tuple(named)]
    return getattr(stats, FAMILIES[family].scipy_name)(*to_scipy(**named))


def _scipy_parameters(frozen: Frozen) -> dict[str, float]:
    """Return the parameters that a SciPy distribution was frozen with, all by name."""
    shape_names = (frozen.dist.shapes or "").replace(",", " ").split()
    names = [*shape_names, "loc", "scale"]
    return dict(zip(names, frozen.args, strict=False), **frozen.kwds)


@dataclass(frozen=True)
class Distribution:
    """A continuous law, conditioned on lying between 0 and `top`."""

    family: str
    values: tuple[tuple[str, float], ...]
    """The parameters, as (name, value)."""
    top: float = math.inf
    custom: Frozen = field(default=None, compare=False)
    """A frozen SciPy distribution that has no name to be rebuilt from."""
    digest: str = ""
    """A hash of `custom`'s quantiles and density, so that its copy in another process equals it."""

    @cached_property
    def _law(self) -> Frozen:
        """SciPy's distribution, before truncation."""
        return _frozen(self.family, self.values) if self.custom is None else self.custom

    # Cached values are pickled. Older pickles hold plain tuples as `_standard` and `_masses`, so
    # the next two properties must not take those names.

    @cached_property
    def _standardised(self) -> _Standardised | None:
        """The untruncated law as a closed form, or None if its family has none."""
        is_composed = self.custom is not None or isinstance(self._law, FirstFailure)
        if is_composed or self._law.dist.name not in CLOSED_FORMS:
            return None
        named = _scipy_parameters(self._law)
        location = named.pop("loc", 0)
        scale = named.pop("scale", 1)
        return _Standardised(
            name=self._law.dist.name, location=location, scale=scale, shapes=tuple(named.values())
        )

    @cached_property
    def _mass(self) -> _Masses:
        """The mass that is cut off below 0 and above `top`, and the mass that is kept."""
        with np.errstate(all="ignore"):
            below, up_to_top = self._law.cdf([0, self.top])
            beyond_zero, above = self._law.sf([0, self.top])
        # A difference of two numbers near 1 would lose its digits, so use the smaller tail.
        kept = beyond_zero - above if below > 0.5 else up_to_top - below
        return _Masses(below=float(below), above=float(above), kept=float(kept))

    @property
    def truncated(self) -> bool:
        """Whether any mass is cut off."""
        return self._mass.below + self._mass.above > 0

    def _untruncated(self, function: Literal["sf", "logsf"], x: ArrayLike) -> np.ndarray:
        """Return the untruncated law's survival at `x`, or its logarithm."""
        if self._standardised is None:
            return getattr(self._law, function)(x)
        name, location, scale, shapes = self._standardised
        form = CLOSED_FORMS[name]
        # `lowest` is where the standardised law begins. Below it the survival is 1.
        z = np.maximum(np.subtract(x, location) / scale, form.lowest)
        return getattr(form, function)(z, *shapes)

    def sf(self, x: ArrayLike) -> np.ndarray:
        """Return the probability of exceeding `x`."""
        mass = self._mass
        with np.errstate(all="ignore"):
            untruncated = self._untruncated("sf", x)
            if not self.truncated:
                return untruncated
            return np.clip((untruncated - mass.above) / mass.kept, 0, 1)

    def logsf(self, x: ArrayLike) -> np.ndarray:
        """Return the logarithm of `sf`. It is for lifetimes only, which are not cut off above."""
        with np.errstate(all="ignore"):
            return np.minimum(self._untruncated("logsf", x) - math.log(self._mass.kept), 0)

    def pdf(self, x: ArrayLike) -> np.ndarray:
        """Return the density at `x`, which must lie between 0 and `top`."""
        kept = self._mass.kept
        with np.errstate(all="ignore"):
            if self._standardised is None:
                return self._law.pdf(x) / kept
            name, location, scale, shapes = self._standardised
            form = CLOSED_FORMS[name]
            z = np.subtract(x, location) / scale
            return np.where(z > form.lowest, np.exp(form.logpdf(z, *shapes)), 0) / (scale * kept)

    def ppf(self, share: ArrayLike) -> np.ndarray:
        """Return the value that has this share of the mass below it."""
        mass = self._mass
        if mass.below > 0.5:  # what is kept lies in the upper tail, which `isf` resolves better
            return self.isf(1 - np.asarray(share))
        return self._quantile("ppf", mass.below + mass.kept * np.asarray(share))

    def isf(self, share: ArrayLike) -> np.ndarray:
        """Return the value that has this share of the mass above it."""
        mass = self._mass
        if mass.above > 0.5:  # what is kept lies in the lower tail, which `ppf` resolves better
            return self.ppf(1 - np.asarray(share))
        return self._quantile("isf", mass.above + mass.kept * np.asarray(share))

    def _quantile(self, function: Literal["ppf", "isf"], share: np.ndarray) -> np.ndarray:
        """Return the untruncated law's `ppf` or `isf` of a share, clipped to 0 and `top`."""
        with np.errstate(all="ignore"):
            if self._standardised is None:
                ages = getattr(self._law, function)(share)
            else:
                name, location, scale, shapes = self._standardised
                ages = getattr(CLOSED_FORMS[name], function)(share, *shapes) * scale + location
            return np.clip(ages, 0, self.top)

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw `count` values."""
        kept = self._mass.kept
        if kept < LEAST_MASS_TO_REJECT:
            return self.ppf(rng.random(count))
        if self.family == "weibull" and not self.truncated:  # faster than SciPy's inverse CDF
            named = dict(self.values)
            return named["scale"] * rng.standard_exponential(count) ** (1 / named["shape"])

        draws = np.empty(0)
        while len(draws) < count:
            size = int((count - len(draws)) / kept) + 64  # the spare ones often save a round
            fresh = self._law.rvs(size=size, random_state=rng)
            draws = np.concatenate([draws, fresh.compress((fresh >= 0) & (fresh <= self.top))])
        return draws[:count]

    @cached_property
    def untruncated_mean(self) -> float:
        with np.errstate(all="ignore"):
            return float(self._law.mean())

    @cached_property
    def typical(self) -> float:
        """The mean; to three figures only, where the law is truncated."""
        if self.truncated:
            midpoints = (np.arange(1000) + 0.5) / 1000
            return float(self.ppf(midpoints).mean())
        return self.untruncated_mean

    @cached_property
    def far_tail(self) -> float:
        """A measure of how heavy the tail is. At 1, the mean shows no sign of being finite.

        It is age times survival where the survival is 1e-15, over the peak of that product, which
        falls to 0 if the mean is finite. SciPy's own mean is no test, since it gives a finite one
        for some laws that have none.
        """
        shares = np.logspace(-0.3, -15, 50)  # from the median outwards
        with np.errstate(all="ignore"):
            products = shares * self.isf(shares)
        products = products[np.isfinite(products)]
        return float(products[-1] / products.max())

    def to_dict(self) -> dict[str, str | float]:
        """Return the mapping that `parse` builds this distribution from."""
        if self.custom is not None:
            raise InputError(
                "A SciPy distribution of your own cannot be stored. Use a named family, or one "
                "from scipy.stats."
            )
        return {"family": self.family, **dict(self.values)}

    def __repr__(self) -> str:
        parameters = ", ".join(f"{name}={value:g}" for name, value in self.values)
        return f"{self.family}({parameters})"


def _from_mapping(given: Mapping[str, Any], top: float) -> Distribution:
    """Build a distribution from a mapping of `family` and its parameters."""
    named = dict(given)
    family = str(named.pop("family", "")).lower()
    for name, value in named.items():
        if isinstance(value, bool) or not isinstance(value, Real) or math.isnan(value):
            raise ValueError(f"{name} must be a number, not {value!r}")

    if family.startswith(_SCIPY):
        if not isinstance(getattr(stats, family.removeprefix(_SCIPY), None), stats.rv_continuous):
            raise ValueError(f"{family!r} is not a continuous distribution of scipy.stats")
        names = tuple(sorted(named))
    elif causes_in(family, named):  # building it checks each cause
        names = tuple(sorted(named, key=lambda name: (name.rpartition("_")[2], name)))
    else:
        names = _parameter_names(family, named)
    values = tuple((name, float(named[name])) for name in names)
    return Distribution(family=family, values=values, top=top)


def _parameter_names(family: str, named: Mapping[str, float]) -> tuple[str, ...]:
    """Check the parameters of one of `FAMILIES`, and return their names in the family's order."""
    if family not in FAMILIES:
        raise unknown("family", family, FAMILIES)
    parameterisations = FAMILIES[family].parameterisations
    for names in parameterisations:
        if set(names) == set(named):
            for name in names:
                if math.isinf(named[name]) or (name not in _MAY_BE_NEGATIVE and named[name] <= 0):
                    raise ValueError(f"{name} must be positive and finite, not {named[name]}")
            return names
    forms = ", or ".join(" and ".join(names) for names in parameterisations)
    raise ValueError(f"{family} takes {forms}; got {', '.join(named) or 'nothing'}")


def _from_scipy(frozen: Frozen, top: float) -> Distribution:
    """Build a distribution from SciPy's: by name if it is of `scipy.stats`, or else as `custom`."""
    law = frozen.dist
    # Freezing copies the family's object, so one of SciPy's own is another object of the same type.
    namesake = getattr(stats, law.name or "", law)
    if namesake is not law and type(namesake) is type(law):
        return _from_mapping({"family": _SCIPY + law.name, **_scipy_parameters(frozen)}, top)

    with np.errstate(all="ignore"):
        quantiles = frozen.ppf([1e-6, 0.01, 0.25, 0.5, 0.75, 0.99, 1 - 1e-6])
        density = frozen.pdf(np.linspace(quantiles[:-1], quantiles[1:], 500))
    digest = hashlib.sha256(np.append(quantiles, density).tobytes()).hexdigest()
    return Distribution(family="custom", values=(), top=top, custom=frozen, digest=digest)


def parse(given: object, top: float) -> Distribution:
    """Return what a user gave for a distribution as one that is truncated to 0 and `top`."""
    if isinstance(given, Distribution):
        parsed = replace(given, top=top)
    elif isinstance(given, Mapping):
        parsed = _from_mapping(given, top)
    elif isinstance(getattr(given, "dist", None), stats.rv_continuous):
        parsed = _from_scipy(given, top)
    else:
        raise ValueError(
            'give a mapping such as {"family": "weibull", "shape": 2, "scale": 50} or a frozen '
            f"continuous SciPy distribution, not {given!r:.60}"
        )

    try:
        kept = parsed._mass.kept
    except (TypeError, OverflowError) as error:
        raise ValueError(f"{parsed!r} has wrong parameters ({error})") from None
    if math.isnan(kept):
        raise ValueError(f"the parameters of {parsed!r} are outside the family's range")
    if kept < LEAST_MASS:
        raise ValueError(f"{parsed!r} has next to no mass between 0 and {top:g}")
    return parsed


def _lifetime(given: object) -> Distribution:
    """Validate a `Lifetime` field: a distribution of positive times, with a finite mean."""
    lifetime = parse(given, math.inf)
    if not math.isfinite(lifetime.untruncated_mean):
        raise ValueError(f"{lifetime!r} has no finite mean, so a cost rate is undefined")
    return lifetime


def _availability(given: object) -> float | Distribution:
    """Validate an `Availability` field: a probability, or a distribution of one."""
    if not isinstance(given, Real):
        return parse(given, 1.0)
    if not 0 <= float(given) <= 1:
        raise ValueError(f"must be a probability from 0 to 1, or a distribution; not {given}")
    return float(given)


_STORED = PlainSerializer(lambda value: value if isinstance(value, float) else value.to_dict())
Lifetime = Annotated[Distribution, PlainValidator(_lifetime), _STORED]
Availability = Annotated[float | Distribution, PlainValidator(_availability), _STORED]
