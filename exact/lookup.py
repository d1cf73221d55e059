"""From a model to its solver."""

import functools
from numbers import Real

from maintgym.envs import catalog
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError
from maintgym.envs.suites.suite import Suite, member_class
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.limited.solver import LimitedSolver
from maintgym.exact.solver import Solver, solver_classes
from maintgym.exact.suites import SuiteSolver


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
    """Return the class itself or its nearest ancestor that has a solver, if any has."""
    catalog.parts(model_class, "maintgym.exact.models")  # importing a solver registers it
    return next((c for c in model_class.__mro__ if c in solver_classes), None)


def _overridden(model_class: type[Model]) -> list[str]:
    """List the members that the class overrides, of those that its ancestor's solver assumes."""
    ancestor = _solved_ancestor(model_class)
    assumed = solver_classes[ancestor].assumes if ancestor else ()
    return [name for name in assumed if getattr(model_class, name) is not getattr(ancestor, name)]


def solver_class(model_class: type[Model]) -> type[Solver[Model]]:
    """Return the solver of this class or its nearest ancestor; else one that gives nothing."""
    ancestor = _solved_ancestor(model_class)
    if ancestor is None:
        return Solver
    return _Overridden if _overridden(model_class) else solver_classes[ancestor]


def new_solver(model: Model, tolerance: float | None = None, cache: bool = True) -> Solver[Model]:
    """Make a solver that has worked nothing out yet.

    Args:
        model: One model, or a suite.
        tolerance: How wide a bracket may be. A solver that gives no bracket drops it.
        cache: Whether the solver may use the folder of stored solutions.
    """
    usual = solver_class(type(model))
    chosen = next((variant for applies, variant in usual.variants if applies(model)), usual)
    solver = SuiteSolver(model, new_solver) if isinstance(model, Suite) else chosen(model)
    solver.tolerance = _checked_tolerance(tolerance)
    solver.uses_cache = cache
    solver_class(member_class(model))  # which loads any built-in solver of a suite's members
    solver.tied_class = _tied_class(model)
    if tolerance and Capabilities.BRACKET not in solver.capabilities:
        solver.tolerance = None
    limit = model.declared.max_failures
    if limit is None:
        return solver
    limited = LimitedSolver(solver, limit)
    limited.tied_class = solver.tied_class
    return limited


def _tied_class(model: Model) -> type[Solver[Model]] | None:
    """Return the solver class that is tied to a model's class now, or to that of its members."""
    ancestors = member_class(model).__mro__
    return next((solver_classes[each] for each in ancestors if each in solver_classes), None)


def solver_for(model: Model, tolerance: float | None = None) -> Solver[Model]:
    """Return the model's solver. The last few are kept, and each remembers its results."""
    usual = _remembered(model, None)
    if usual.is_stale or _tied_class(usual.model) is not usual.tied_class:  # as in a notebook
        forget_solvers()
        usual = _remembered(model, None)
    tolerance = _checked_tolerance(tolerance)
    if tolerance and Capabilities.BRACKET in usual.capabilities:
        return _remembered(model, tolerance)
    return usual


_remembered = functools.lru_cache(maxsize=32)(new_solver)


def forget_solvers() -> None:
    """Drop the solvers that are kept in memory. The cache folder stays as it is."""
    _remembered.cache_clear()


def _checked_tolerance(tolerance: object) -> float | None:
    if tolerance is None:
        return None
    if (
        isinstance(tolerance, bool)
        or not isinstance(tolerance, Real)
        or not 0 < float(tolerance) < 1
    ):
        raise InputError(
            f"tolerance must be a fraction between 0 and 1, such as 0.005 for 0.5%; "
            f"not {tolerance!r}."
        )
    return float(tolerance)
