"""Lets a pickled result of an earlier release open, although its class has moved since.

A pickle names each class by its module. So each old module's name stands for a stub, which looks
the class up in its new place when it is asked for.
"""

import pkgutil
import sys
from types import ModuleType

MOVED = {
    "maintgym.envs.scoring": {},
    "maintgym.envs.scoring.policies": {
        "Policy": "maintgym.envs.simulation.policies:Policy",
        "MemberPolicies": "maintgym.exact.suites:MemberPolicies",
    },
    "maintgym.envs.scoring.simulation": {
        "Simulation": "maintgym.envs.simulation.summary:Simulation",
    },
    "maintgym.exact.tabular": {},
    "maintgym.exact.tabular.grid": {
        "Grid": "maintgym.exact.period_mdp.grid:StateGrid",
        "GridPolicy": "maintgym.exact.period_mdp.grid:GridPolicy",
    },
    "maintgym.studies.benchmarks": {"Benchmark": "maintgym.studies.benchmark.api:Benchmark"},
}
"""By old module and class, where the class is now."""


class _OldModule(ModuleType):
    """A stub for a module that is gone. Its attributes are the classes that `MOVED` lists."""

    def __getattr__(self, name: str) -> object:
        classes = MOVED[self.__name__]
        if name not in classes:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return pkgutil.resolve_name(classes[name])


def register_old_modules() -> None:
    """Make the old modules importable. Nothing is loaded until a pickle asks for a class."""
    for name in MOVED:
        sys.modules.setdefault(name, _OldModule(name))
