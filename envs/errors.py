"""The errors that bad input raises. Each message names the field and the mend."""

import difflib
import importlib.util
import operator
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """A field, argument, action or file that cannot be used."""


class TooLargeError(InputError):
    """A problem past a stated size limit."""


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the likeliest correction."""
    names = list(known)
    close = difflib.get_close_matches(str(name), names, n=1)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    return InputError(f"Unknown {what} {name!r}. {hint}Choose from: {', '.join(names) or 'none'}.")


def whole_number(name: str, value: Any, least: int, most: int = 2**62) -> int:
    """An argument as an int, if it is a whole number in range. 1e6 counts."""
    try:
        number = operator.index(
            int(value) if isinstance(value, float) and value % 1 == 0 else value
        )
    except TypeError:
        raise InputError(f"{name} must be a whole number, not {value!r}.") from None
    if number < least:
        raise InputError(f"{name} must be at least {least:,}, not {number:,}.")
    if number > most:
        raise TooLargeError(f"{name} must be at most {most:,}, not {number:,}.")
    return number


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise MissingExtraError(
                f"{purpose} needs {module}, which comes with the extra maintgym[{extra}]. "
                f'Install it from a clone with: pip install ".[{extra}]"'
            )
