"""Runs a piece of code once for each outcome of its random draws, depth first.

Each draw asks `choose` for a branch. A run repeats the choices of the last one up to its final
draw with a branch left, and takes that branch. Its probability is the product of its branches'.
"""

import linecache
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import numpy as np

T = TypeVar("T")

NEGLIGIBLE = 1e-14
"""The probability of a tail that is cut: of one draw, or of a loop of them."""
LEAST_LOOP = 16
"""A run with fewer draws is never cut, however unlikely: a rare failure may cost a fortune."""
MOST_DRAWS = 1_000_000
"""Over all the outcomes of one step. They take a few seconds."""
_LIBRARIES = ("maintgym", "numpy", "scipy", "gymnasium.spaces", "gym.spaces", "gymnasium.utils")


class Refusal(BaseException):
    """Why an environment cannot be tabulated. It passes through a user's `except Exception`."""


class _Cut(BaseException):
    """Abandons a run that has become too unlikely to matter."""


def users_line() -> str:
    """Describe the line of the user's code that is running."""
    frame = sys._getframe()
    while frame.f_back and _is_library(frame.f_globals.get("__name__", "")):
        frame = frame.f_back
    return line_in_words(frame.f_code.co_filename, frame.f_lineno)


def _is_library(module: str) -> bool:
    is_standard = module.partition(".")[0] in sys.stdlib_module_names and module != "__main__"
    return is_standard or f"{module}.".startswith(tuple(f"{name}." for name in _LIBRARIES))


def line_in_words(file: str, number: int) -> str:
    """Name a line of a file, with its text if that can be read."""
    text = linecache.getline(file, number).strip()
    return f"line {number} of {Path(file).name}" + (f" (`{text}`)" if text else "")


def refuse(fault: str, fix: str) -> NoReturn:
    """Refuse the environment for what its running line does."""
    raise Refusal(f"In the environment, {users_line()} {fault}. {fix}")


class Branching:
    """The choices of the run in progress."""

    def __init__(self) -> None:
        self.cut = 0.0
        """The probability that the last call of `outcomes` left out."""
        self.sampler: np.random.Generator | None = None
        """If set, branches are drawn with it, and not listed."""
        self.script: Any = None
        """If set, a `Quadrature` that decides every draw, as on a grid."""
        self._taken: list[int] = []
        self._counts: list[int] = []
        self._depth = 0
        self._probability = 1.0
        self._lines: Counter[str] | None = None

    def choose(self, probabilities: Sequence[float], tail: float = 0) -> int:
        """Return the branch to take. Each has a probability above 0; `tail` is what they omit."""
        if self.script:
            return self.script.choose(probabilities)
        if self.sampler:
            sums = np.cumsum(probabilities)
            return int(sums.searchsorted(self.sampler.random() * sums[-1]))
        if self._lines is not None:
            self._lines[users_line()] += 1
        depth = self._depth
        if depth == len(self._taken):
            if depth >= LEAST_LOOP and self._probability < NEGLIGIBLE:
                raise _Cut
            if depth == MOST_DRAWS:
                refuse("draws in a loop that never ends", "Check the loop.")
            self._taken.append(0)
            self._counts.append(len(probabilities))
            self.cut += self._probability * tail
        elif self._counts[depth] != len(probabilities):
            refuse("made another draw when the step was repeated", UNREPEATABLE)
        branch = self._taken[depth]
        self._depth += 1
        self._probability *= probabilities[branch]
        return branch

    def outcomes(self, run: Callable[[], T]) -> Iterator[tuple[float, T]]:
        """Yield the probability and the result of each way that `run` can go.

        `run` must first restore the state that it starts from.
        """
        self._taken, self._counts = [], []
        taken, counts = self._taken, self._counts
        self.cut = 0.0
        draws = 0
        while True:
            self._depth, self._probability = 0, 1.0
            try:
                result = run()
            except _Cut:
                self.cut += self._probability
            else:
                yield self._probability, result
            draws += self._depth
            if draws > MOST_DRAWS:
                self._refuse_too_many(run)

            del taken[self._depth :], counts[self._depth :]
            while taken and taken[-1] + 1 == counts[-1]:
                taken.pop()
                counts.pop()
            if not taken:
                return
            taken[-1] += 1

    def _refuse_too_many(self, run: Callable[[], object]) -> NoReturn:
        """Repeat the last run, to name the line that draws most."""
        lines = self._lines = Counter()
        self._depth, self._probability = 0, 1.0
        try:
            run()
        except _Cut:
            pass
        finally:
            self._lines = None
        [(line, count)] = lines.most_common(1)
        raise Refusal(
            f"One call has too many outcomes to list: the limit is {MOST_DRAWS:,} draws over them "
            f"all. In the environment, {line} makes {count:,} or more in a row. Draw each value in "
            "the step that uses it, and a total at once in place of its terms."
        )


UNREPEATABLE = (
    "So it has randomness that tabulate cannot list, or a state that it cannot see. Draw from "
    "np_random, NumPy, SciPy or random, and keep the state in attributes."
)

BRANCHING = Branching()
"""There is only one, since the generators that it serves are patched for the whole process."""
