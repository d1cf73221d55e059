"""From a model to its solver."""

import functools
from typing import Any

from maintgym.envs import catalog
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError
from maintgym.exact.solver import Solver, solver_classes


class _Overridden(Solver[Model]):
    """Stands in where a model has changed what its ancestor's solver assumes."""

    def refusal(self) -> InputError:
        model_class = type(self.model)
        ancestor = _solved_ancestor(model_class)
        return InputError(
            f"{model_class.__name__} overrides {' and '.join(_overridden(model_class))}, so the "
            f"solver of {ancestor and ancestor.__name__} would solve another problem. Write a "
            f"solver with model={model_class.__name__}, or score policies with maintgym.simulate."
        )


def _solved_ancestor(model_class: type[Model]) -> type[Model] | None:
    list(catalog.parts(model_class, "maintgym.exact.models"))  # importing a solver registers it
    return next((c for c in model_class.__mro__ if c in solver_classes), None)


def _overridden(model_class: type[Model]) -> list[str]:
    ancestor = _solved_ancestor(model_class)
    assumed = solver_classes[ancestor].assumes if ancestor else ()
    return [name for name in assumed if getattr(model_class, name) is not getattr(ancestor, name)]


def solver_class(model_class: type[Model]) -> type[Solver[Any]]:
    """The solver of this model or its nearest ancestor; else one that gives nothing."""
    if not (ancestor := _solved_ancestor(model_class)):
        return Solver
    return _Overridden if _overridden(model_class) else solver_classes[ancestor]


def new_solver(model: Model) -> Solver[Any]:
    return solver_class(type(model)).of(model)


@functools.lru_cache(maxsize=32)
def solver_for(model: Model) -> Solver[Any]:
    """A solver remembers its results, and the last few solvers are kept."""
    return new_solver(model)
