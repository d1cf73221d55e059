"""A model's fields: the validated types that they share, and the errors that they give."""

import functools
import math
from collections.abc import Mapping, Sized
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import (
    AfterValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    TypeAdapter,
    ValidationError,
)

from maintgym.envs.errors import InputError, TooLargeError

MAX_STATES = 200
MAX_PERIODS = 5_000
MAX_ENTRIES = 1_000_000

Cost = Annotated[float, Field(ge=0, le=1e100)]
Duration = Annotated[float, Field(ge=0, le=1e100)]
Positive = Annotated[float, Field(gt=0, le=1e100)]
MaxFailures = Annotated[
    float | None,
    Field(ge=0, le=1e100, description="The limit on a policy's expected failures; none if unset"),
]
Count = Annotated[int, Field(ge=0, le=10_000_000)]
Probability = Annotated[float, Field(ge=0, le=1)]
Matrix = tuple[tuple[float, ...], ...]

MOST_PROBLEMS = 5
"""How many of a model's invalid fields one error lists."""

PlainData = dict[str, Any]
"""Numbers, text, lists and dicts, by name, as a file or JSON holds them."""


def plain(name: str, value: Any) -> object:
    """Return the value of the field `name`, with arrays, lists and ranges turned into tuples."""
    if hasattr(value, "toarray"):  # a sparse matrix, whose `size` counts only what it stores
        _check_size(name, math.prod(value.shape))
        value = value.toarray()
    if isinstance(value, Mapping):
        return {key: plain(name, item) for key, item in value.items()}
    if hasattr(value, "tolist") or isinstance(value, list | tuple | range):
        _check_size(name, value.size if hasattr(value, "size") else len(value))
        value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple | range):
        return tuple(plain(name, item) for item in value)
    return value


def _check_size(name: str, size: int) -> None:
    if size > MAX_ENTRIES:
        raise TooLargeError(f"{name} has {size:,} entries; the limit is {MAX_ENTRIES:,}.")


def hashable(value: object) -> object:
    """Return a value with its lists, sets and dicts frozen. Equal values give equal results."""
    if isinstance(value, Mapping):
        return frozenset((key, hashable(item)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(hashable, value))
    return frozenset(value) if isinstance(value, set) else value


@functools.singledispatch
def numbers_in(value: object) -> dict[str, object]:
    """Return the parts of a field's value, each by its path, such as `[2].mean`.

    Most parts are numbers. A value that has no parts is returned whole, under the empty path.
    """
    # A `custom` distribution, from a user's own SciPy class, has no mapping and stays whole.
    if hasattr(value, "to_dict") and not getattr(value, "custom", None):
        value = value.to_dict()
    if isinstance(value, Mapping):
        items = {f".{key}": item for key, item in value.items()}
    elif isinstance(value, list | tuple):
        items = {f"[{index}]": item for index, item in enumerate(value)}
    else:
        return {"": value}

    parts = {}
    for prefix, item in items.items():
        for path, part in numbers_in(item).items():
            parts[prefix + path] = part
    return parts


def depth(value: object) -> int:
    """Return how deeply tuples nest: 0 for a number, 1 for a list of numbers, 2 for a matrix."""
    if not isinstance(value, tuple):
        return 0
    return 1 + (depth(value[0]) if value else 0)


def one_or_many(item: Any, item_depth: int = 0) -> tuple[PlainValidator, PlainSerializer]:
    """Return the annotations for a field that takes one `item` or a list of them.

    Unlike a union, it gives one error. `item` is a type, and `item_depth` the `depth` of one.
    """
    config = ConfigDict(allow_inf_nan=False)
    one = TypeAdapter(item, config=config)
    many = TypeAdapter(Annotated[tuple[item, ...], Field(min_length=1)], config=config)

    def validate(value: object) -> object:
        adapter = many if depth(value) > item_depth else one
        return adapter.validate_python(value)

    return PlainValidator(validate), PlainSerializer(lambda value: value)


def dealt_out(name: str, value: Any, item_depth: int, units: str, count: int) -> list[Any]:
    """Return the value of a `one_or_many` field for each of `count` units. A shorter list repeats.

    `name` is the field's, and `units` that of the field which counts them, such as "machines".
    """
    kinds = value if depth(value) > item_depth else (value,)
    if len(kinds) > count:
        raise ValueError(f"{name} lists {len(kinds)} {units}, but {units} is {count}")
    return [kinds[unit % len(kinds)] for unit in range(count)]


def check_square(matrix: Matrix) -> Matrix:
    """Return a matrix if it is square and of an allowed size, or else raise."""
    if not 1 <= len(matrix) <= MAX_STATES:
        raise ValueError(f"has {len(matrix):,} rows; give from 1 to {MAX_STATES}")
    for number, row in enumerate(matrix):
        if len(row) != len(matrix):
            raise ValueError(
                f"row {number} has {len(row)} entries; a square matrix needs {len(matrix)}"
            )
    return matrix


def _check_sum(probabilities: tuple[float, ...], what: str = "it") -> tuple[float, ...]:
    """Return probabilities if they sum to 1, or else raise. `what` names them in the message."""
    if not math.isclose(math.fsum(probabilities), 1, abs_tol=1e-6):
        fix = "it" if what == "it" else "each row"
        raise ValueError(f"{what} sums to {math.fsum(probabilities):.8g}; {fix} must sum to 1")
    return probabilities


def _check_rows(matrix: Matrix) -> Matrix:
    """Return a matrix if its rows are distributions of one allowed length, or else raise."""
    for number, row in enumerate(matrix):
        if len(row) != len(matrix[0]):
            raise ValueError(f"row {number} has {len(row)} entries, and row 0 has {len(matrix[0])}")
        if len(row) > MAX_STATES:
            raise ValueError(f"has {len(row):,} columns; give at most {MAX_STATES}")
        _check_sum(row, f"row {number}")
    return matrix


def _check_stochastic(matrix: Matrix) -> Matrix:
    return _check_rows(check_square(matrix))


Probabilities = Annotated[tuple[Probability, ...], AfterValidator(_check_sum)]
StochasticRows = Annotated[tuple[tuple[Probability, ...], ...], AfterValidator(_check_rows)]
Stochastic = Annotated[tuple[tuple[Probability, ...], ...], AfterValidator(_check_stochastic)]


def check_wear_chain(matrix: Stochastic) -> Stochastic:
    """Return a transition matrix if its last state is failure, and absorbs; or else raise."""
    if len(matrix) < 2:
        raise ValueError("needs at least two states: one that works, then failure")
    if any(matrix[-1][:-1]):
        raise ValueError("the last state is failure, so the last row must be 0, ..., 0, 1")
    return matrix


WearChain = Annotated[Stochastic, AfterValidator(check_wear_chain)]


def normalised(rows: ArrayLike) -> np.ndarray:
    """Scale rows of probabilities to sum to 1, without the rounding that validation allows."""
    matrix = np.asarray(rows, dtype=float)
    return matrix / matrix.sum(axis=-1, keepdims=True)


def wear_chain(states: int, jumps: tuple[float, ...]) -> list[list[float]]:
    """Return the matrix of a chain that moves up k levels with probability `jumps[k]`.

    A jump stops at the last of the `states`, which is failure.
    """
    matrix = np.zeros((states, states))
    for level in range(states):
        for jump, probability in enumerate(jumps):
            matrix[level, min(level + jump, states - 1)] += probability
    return matrix.round(12).tolist()


def input_error(error: ValidationError) -> InputError:
    """Return pydantic's error as one of ours, which lists the first few problems by field."""
    problems = [each for each in error.errors() if not _follows_from_another(each)]
    lines = []
    for problem in problems[:MOST_PROBLEMS]:
        cause = problem.get("ctx", {}).get("error")
        if isinstance(cause, InputError) and not problem["loc"]:
            return cause  # a check of the whole model has worded it already
        steps = (f"[{key}]" if isinstance(key, int) else f".{key}" for key in problem["loc"])
        # The slice drops the dot before the field's name.
        where = "".join(steps)[1:]
        what = _complaint(problem, cause)
        lines.append(f"{where}: {what}" if where else what)
    return InputError(f"{error.title}: {'; '.join(lines).rstrip('.')}.")


def _follows_from_another(problem: Mapping[str, Any]) -> bool:
    """Return whether a problem is a skipped default, or a list left short by its bad entries."""
    if problem["type"] == "too_short" and isinstance(problem["input"], Sized):
        return len(problem["input"]) >= problem["ctx"]["min_length"]
    return problem["type"] == "default_factory_not_called"


def _complaint(problem: Mapping[str, Any], cause: Exception | None) -> str:
    """Say what is wrong with one field. `cause` is what a validator of ours raised, if any did."""
    if problem["type"] == "missing":
        return "is missing; give it a value"
    if problem["type"] == "less_than_equal":
        return f"should be at most {problem['ctx']['le']:g}, not {problem['input']!r:.60}"
    if problem["type"] == "tuple_type":
        return f"should be a list, not {problem['input']!r:.60}"
    if problem["type"] == "too_short":
        least = problem["ctx"]["min_length"]
        return f"should have {least} or more entries, not {problem['input']!r:.60}"
    if cause:
        return str(cause)
    return f"{problem['msg'].removeprefix('Input ')}, not {problem['input']!r:.60}"
