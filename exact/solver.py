"""What a model's solver provides, and how the solver of a model is found."""

import functools
import importlib
import inspect
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from maintgym.envs import catalog
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError, unknown
from maintgym.exact.results import Bound, Estimate, Losses, Solution

M = TypeVar("M", bound=Model)
Act = Callable[[np.ndarray], np.ndarray]

_solvers: dict[type[Model], type["Solver[Any]"]] = {}


class Solver(Generic[M]):
    """Exact methods for one model. `class Mine(Solver, model=MyModel)` ties the two together."""

    rules: ClassVar[Mapping[str, Callable[..., Solution]]] = {}
    """By name, functions of the solver and keyword parameters. Those left at None are tuned."""

    def __init_subclass__(cls, model: type[Model] | None = None) -> None:
        super().__init_subclass__()
        if model is not None:
            _solvers[model] = cls

    def __init__(self, model: M) -> None:
        self.model = model
        self._tuned: dict[str, Solution] = {}

    @classmethod
    def of(cls, model: M) -> "Solver[M]":
        """The solver for one instance, which may need a subclass."""
        return cls(model)

    @cached_property
    def too_large(self) -> str | None:
        """Why the model cannot be solved or evaluated exactly, if so."""
        return None

    @cached_property
    def optimum(self) -> Solution:
        raise NotImplementedError

    def evaluate(self, policy: Act) -> Estimate:
        raise NotImplementedError

    def losses(self, policy: Act) -> Losses:
        """Rows that sum to the policy's cost less the optimum."""
        raise NotImplementedError

    def explain(self, policy: Act) -> list[str]:
        """The policy in a few plain sentences."""
        raise NotImplementedError

    def bound(self) -> Bound:
        cost, error = self.optimum.cost, self.optimum.error
        return Bound(cost - error, error, "the optimum, less its error")

    def rule(self, name: str, /, **parameters: Any) -> Solution:
        if name not in self.rules:
            raise unknown(f"{self.model.slug()} rule", name, self.rules)
        if not parameters:
            if name not in self._tuned:
                self._tuned[name] = self.rules[name](self)
            return self._tuned[name]
        known = list(inspect.signature(self.rules[name]).parameters)[1:]
        for parameter in parameters:
            if parameter not in known:
                raise unknown(f"parameter of {name}", parameter, known)
        return self.rules[name](self, **parameters)


def solver_class(model_class: type[Model]) -> type[Solver[Any]]:
    for ancestor in model_class.__mro__:
        if ancestor.__name__ in catalog.BUILT_IN:
            importlib.import_module(
                f"maintgym.exact.models.{catalog.module_name(ancestor.__name__)}"
            )
        if ancestor in _solvers:
            return _solvers[ancestor]
    raise InputError(
        f"{model_class.__name__} has no solver. Subclass exact.PeriodSolver with "
        f"model={model_class.__name__}, or score policies with maintgym.simulate."
    )


def new_solver(model: Model) -> Solver[Any]:
    return solver_class(type(model)).of(model)


@functools.lru_cache(maxsize=32)
def solver_for(model: Model) -> Solver[Any]:
    """A solver remembers its results, and the last few solvers are kept."""
    return new_solver(model)
