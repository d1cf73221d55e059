"""A model's fields: the validated types that they share, their errors, and their `help`."""

import functools
import inspect
import math
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    TypeAdapter,
    ValidationError,
)
from pydantic.fields import FieldInfo

from maintgym.envs.errors import InputError, TooLargeError

MAX_STATES = 200
MAX_PERIODS = 5_000
MAX_ENTRIES = 1_000_000

Cost = Annotated[float, Field(ge=0, le=1e100)]
Duration = Annotated[float, Field(ge=0, le=1e100)]
Positive = Annotated[float, Field(gt=0, le=1e100)]
Count = Annotated[int, Field(ge=0, le=10_000_000)]
Probability = Annotated[float, Field(ge=0, le=1)]
Matrix = tuple[tuple[float, ...], ...]

MOST_PROBLEMS = 5

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


PlainData = dict[str, Any]
"""Numbers, text, lists and dicts, by name, as a file or JSON holds them."""


def plain(name: str, value: Any) -> object:
    """A field's value with arrays and ranges turned into tuples."""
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
    """A stand-in for a field that is a list, a set or a dict. Equal values get equal ones."""
    if isinstance(value, Mapping):
        return frozenset((key, hashable(item)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(hashable, value))
    return frozenset(value) if isinstance(value, set) else value


@functools.singledispatch
def numbers_in(value: object) -> dict[str, object]:
    """The parts of a field's value, each by its path, such as `[2].mean`. Most are numbers."""
    if hasattr(value, "to_dict") and not getattr(value, "custom", None):
        value = value.to_dict()
    if isinstance(value, Mapping):
        parts = {f".{key}": item for key, item in value.items()}
    elif isinstance(value, list | tuple):
        parts = {f"[{index}]": item for index, item in enumerate(value)}
    else:
        return {"": value}
    return {
        at + path: part for at, item in parts.items() for path, part in numbers_in(item).items()
    }


def depth(value: object) -> int:
    """0 for a number, 1 for a list of numbers, 2 for a matrix."""
    if not isinstance(value, tuple):
        return 0
    return 1 + (depth(value[0]) if value else 0)


def one_or_many(item: Any, item_depth: int = 0) -> tuple[PlainValidator, PlainSerializer]:
    """Annotates a field that takes one `item` or a list. Unlike a union, it gives one error."""
    config = ConfigDict(allow_inf_nan=False)
    one = TypeAdapter(item, config=config).validate_python
    many = TypeAdapter(Annotated[tuple[item, ...], Field(min_length=1)], config=config)
    return (
        PlainValidator(lambda v: many.validate_python(v) if depth(v) > item_depth else one(v)),
        PlainSerializer(lambda v: v),
    )


def dealt_out(name: str, value: Any, item_depth: int, units: str, count: int) -> list[Any]:
    """A `one_or_many` field's value for each of `count` units. A shorter list repeats."""
    kinds = value if depth(value) > item_depth else (value,)
    if len(kinds) > count:
        raise ValueError(f"{name} lists {len(kinds)} {units}, but {units} is {count}")
    return [kinds[unit % len(kinds)] for unit in range(count)]


def check_square(matrix: Matrix) -> Matrix:
    if not 1 <= len(matrix) <= MAX_STATES:
        raise ValueError(f"has {len(matrix):,} rows; give from 1 to {MAX_STATES}")
    for number, row in enumerate(matrix):
        if len(row) != len(matrix):
            raise ValueError(
                f"row {number} has {len(row)} entries; a square matrix needs {len(matrix)}"
            )
    return matrix


def _check_sum(probabilities: tuple[float, ...], what: str = "it") -> tuple[float, ...]:
    if not math.isclose(math.fsum(probabilities), 1, abs_tol=1e-6):
        fix = "it" if what == "it" else "each row"
        raise ValueError(f"{what} sums to {math.fsum(probabilities):.8g}; {fix} must sum to 1")
    return probabilities


def _check_rows(matrix: Matrix) -> Matrix:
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
    if len(matrix) < 2:
        raise ValueError("needs at least two states: one that works, then failure")
    if any(matrix[-1][:-1]):
        raise ValueError("the last state is failure, so the last row must be 0, ..., 0, 1")
    return matrix


WearChain = Annotated[Stochastic, AfterValidator(check_wear_chain)]


def normalised(rows: ArrayLike) -> np.ndarray:
    """Rows of probabilities, rid of the rounding that validation lets through."""
    matrix = np.asarray(rows, dtype=float)
    return matrix / matrix.sum(axis=-1, keepdims=True)


def wear_chain(states: int, jumps: tuple[float, ...]) -> list[list[float]]:
    """A chain that moves up k levels with probability `jumps[k]`, capped at failure."""
    matrix = np.zeros((states, states))
    for level in range(states):
        for jump, probability in enumerate(jumps):
            matrix[level, min(level + jump, states - 1)] += probability
    return matrix.round(12).tolist()


def input_error(error: ValidationError) -> InputError:
    problems = [p for p in error.errors() if p["type"] != "default_factory_not_called"]
    lines = []
    for problem in problems[:MOST_PROBLEMS]:
        cause = problem.get("ctx", {}).get("error")
        if isinstance(cause, InputError) and not problem["loc"]:
            return cause
        where = "".join(f"[{k}]" if isinstance(k, int) else f".{k}" for k in problem["loc"])[1:]
        if problem["type"] == "missing":
            what = "is missing; give it a value"
        elif problem["type"] == "less_than_equal":
            what = f"should be at most {problem['ctx']['le']:g}, not {problem['input']!r:.60}"
        elif problem["type"] == "tuple_type":
            what = f"should be a list, not {problem['input']!r:.60}"
        else:
            what = str(
                cause or f"{problem['msg'].removeprefix('Input ')}, not {problem['input']!r:.60}"
            )
        lines.append(f"{where}: {what}" if where else what)
    return InputError(f"{error.title}: {'; '.join(lines).rstrip('.')}.")


class Documented(ModelMetaclass):
    """The type of model classes. `help` and tab completion show what `dir` lists."""

    def __dir__(cls) -> list[str]:
        hidden = set(dir(BaseModel))
        return [name for name in super().__dir__() if name[0] != "_" and name not in hidden]

    @property
    def __signature__(cls) -> inspect.Signature:
        """The fields as keywords. pydantic's own would spell out every validator."""
        if (own := vars(cls).get("__init__")) and cls.__base__ is not BaseModel:
            return inspect.signature(functools.partial(own, None))
        fields: dict[str, FieldInfo] = getattr(cls, "model_fields", {})
        keyword = inspect.Parameter.KEYWORD_ONLY
        return inspect.Signature(
            [inspect.Parameter(name, keyword, default=_default(f)) for name, f in fields.items()]
        )

    @__signature__.setter
    def __signature__(cls, ignored: object) -> None:
        pass


def _default(field: FieldInfo) -> object:
    if field.is_required():
        return inspect.Parameter.empty
    return ... if field.default_factory else field.default


def with_fields(docstring: str, fields: dict[str, FieldInfo]) -> str:
    """A class's docstring, with its fields listed ahead of any `Raises` or `Example`."""
    lines = ["Args:"]
    for name, field in sorted(fields.items(), key=lambda item: not item[1].is_required()):
        sentences = [f"{field.description}."] if field.description else []
        if field.default_factory:
            sentences.append("By default it follows from the other fields.")
        elif not field.is_required():
            sentences.append(f"By default {field.default!r}.")
        entry = " ".join([f"{name}:", *sentences])
        lines.append(textwrap.fill(entry, 92, initial_indent=" " * 4, subsequent_indent=" " * 8))
    paragraphs = inspect.cleandoc(docstring).split("\n\n")
    later = [k for k, text in enumerate(paragraphs) if text.startswith(("Raises:", "Example:"))]
    paragraphs.insert(min(later, default=len(paragraphs)), "\n".join(lines))
    return "\n\n".join(paragraphs)
