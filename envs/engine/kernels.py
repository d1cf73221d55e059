"""Compiles a model's scalar functions into loops over a batch, and caches them on disk."""

import functools
import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import numba
import numpy as np

from maintgym.envs.engine.draws import COMPILE_OPTIONS, compiled


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """Compile with a disk cache, or without one where no folder can be written."""
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


class Kernels(NamedTuple):
    advance: Any
    correct: Any
    tabulate: Any


@compiled
def _observe(state: np.ndarray, scaling: np.ndarray, observation: np.ndarray) -> None:
    for j in range(len(observation)):
        observation[j] = min(state[j], scaling[0, j]) / scaling[1, j]


@compiled
def _listed(flags: np.ndarray, rows: np.ndarray) -> int:
    """List the flagged rows, and count them. It avoids a branch that cannot be predicted."""
    count = 0
    for i in range(len(flags)):
        rows[count] = i
        count += flags[i]
    return count


def _restart(
    states: np.ndarray,
    streams: np.ndarray,
    scaling: np.ndarray,
    observations: np.ndarray,
    chosen: np.ndarray,
    openings: np.ndarray,
    seeds: np.ndarray,
    used: int,
    rows: np.ndarray,
) -> int:
    for row in range(_listed(chosen, rows)):
        i = rows[row]
        for j in range(states.shape[1]):
            states[i, j] = openings[used, j]
        streams[i, 0] = seeds[used]
        _observe(states[i], scaling, observations[i])
        used += 1
    return used


restart = jit(_restart, **COMPILE_OPTIONS)


@functools.cache
def kernels(model_class: Any) -> Kernels:
    step, nearest = model_class.step, model_class.nearest
    kinds = len(model_class.cost_kinds)  # a constant, so that its loops unroll

    def advance(
        p: Any,
        states: np.ndarray,
        streams: np.ndarray,
        scaling: np.ndarray,
        observations: np.ndarray,
        actions: np.ndarray,
        playing: np.ndarray,
        report: np.ndarray,
        ended: np.ndarray,
        rows: np.ndarray,
        costs: np.ndarray,
    ) -> None:
        report.fill(0)
        ended.fill(False)
        for row in range(_listed(playing, rows)):
            i = rows[row]
            for kind in range(kinds):
                costs[kind] = 0
            nearest(p, states[i], actions[i])
            report[1, i], ended[i] = step(p, states[i], actions[i], streams[i], costs)
            total = 0.0
            for kind in range(kinds):
                report[2 + kind, i] = costs[kind]
                total += costs[kind]
            report[0, i] = total
            _observe(states[i], scaling, observations[i])

    def correct(p: Any, states: np.ndarray, actions: np.ndarray) -> None:
        for i in range(len(states)):
            nearest(p, states[i], actions[i])

    def tabulate(p: Any, states: np.ndarray, action: np.ndarray, played: np.ndarray) -> None:
        for i in range(len(states)):
            for a in range(played.shape[1]):
                action[0] = a
                nearest(p, states[i], action)
                played[i, a] = action[0]

    loops: list[Any] = [advance, correct, tabulate]
    digest = _source_digest(step, nearest, _observe)
    if digest is None:
        return Kernels(*(numba.njit(**COMPILE_OPTIONS)(loop) for loop in loops))
    # Numba watches this file alone and names cache files after the function. The digest in the
    # name keeps models apart, and keeps an edited step function from meeting stale code.
    for loop in loops:
        loop.__qualname__ = f"{model_class.__name__}_{loop.__name__}_{kinds}_{digest}"
    return Kernels(*(jit(loop, **COMPILE_OPTIONS) for loop in loops))


def _source_digest(*functions: Callable[..., Any]) -> str | None:
    """A hash of the files behind `functions` and all they call; None for another package's code."""
    files, seen, pending = set(), set(), list(functions)
    while pending:
        function: Any = pending.pop()
        if function in seen:
            continue
        seen.add(function)
        source = inspect.getsourcefile(function)
        if not function.__module__.startswith("maintgym.") or not source:
            return None
        files.add(Path(source).read_bytes())
        used = (function.__globals__.get(name) for name in function.__code__.co_names)
        pending += [item for item in used if isinstance(item, FunctionType)]
    return hashlib.sha256(b"".join(sorted(files))).hexdigest()[:12]


def bind(kernel: Any, arguments: tuple[Any, ...]) -> Callable[..., None]:
    """The machine code for these types. Calling it skips a type check that outlasts a step."""
    if not hasattr(kernel, "compile"):  # NUMBA_DISABLE_JIT leaves plain functions
        return kernel
    return kernel.compile(tuple(numba.typeof(argument) for argument in arguments))
