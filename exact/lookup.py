"""From a model to its solver."""

import functools
from typing import Any

from maintgym.envs import catalog
from maintgym.envs.core.model import Model
from maintgym.exact.solver import Solver, solver_classes


def solver_class(model_class: type[Model]) -> type[Solver[Any]]:
    """The solver of this model or its nearest ancestor; the base, which gives nothing, if none."""
    list(catalog.parts(model_class, "maintgym.exact.models"))  # importing a solver registers it
    return next((solver_classes[c] for c in model_class.__mro__ if c in solver_classes), Solver)


def new_solver(model: Model) -> Solver[Any]:
    return solver_class(type(model)).of(model)


@functools.lru_cache(maxsize=32)
def solver_for(model: Model) -> Solver[Any]:
    """A solver remembers its results, and the last few solvers are kept."""
    return new_solver(model)
