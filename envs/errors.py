"""The errors that bad input raises. Each message names the field and the fix."""

import difflib
import importlib.util
import operator
import sys
import warnings
from collections.abc import Iterable
from typing import SupportsIndex, cast


class InputError(ValueError):
    """A field, argument, action or file that cannot be used. The message names it, and the fix.

    Example:
        >>> import maintgym
        >>> try:
        ...     maintgym.envs.LotSizing.preset(pm_cost=-1)
        ... except maintgym.InputError as error:
        ...     print(error)
        LotSizing: pm_cost: should be greater than or equal to 0, not -1.
    """


class TooLargeError(InputError):
    """A problem past a stated size limit. It is raised at once, before memory is taken.

    Example:
        >>> import maintgym
        >>> try:
        ...     maintgym.exact.solve(maintgym.envs.Fleet.preset("large"))
        ... except maintgym.TooLargeError as error:
        ...     print(error)
        This fleet model is too large to solve: about 10^35 states by ...
    """


class UncheckedWarning(UserWarning):
    """Something that bears on a result could not be checked. The message says how to settle it.

    A model loaded from a file is the usual case: SB3 saves it apart from the wrappers that it was
    trained under, so it may expect other observations than it is given.

    Example:
        >>> import warnings
        >>> import maintgym
        >>> with warnings.catch_warnings(action="error", category=maintgym.UncheckedWarning):
        ...     result = maintgym.exact.evaluate("fleet", maintgym.exact.solve("fleet"))
    """


def warn(message: str, category: type[Warning] = UncheckedWarning) -> None:
    """Warn at the user's own line, however deep in the package this is called."""
    frame = sys._getframe()
    level = 1
    while frame.f_back:
        module = frame.f_globals.get("__name__", "")
        if not module.startswith(("maintgym", "gymnasium")):
            break
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """Return the error for a name that is not among `known`, with the likeliest correction.

    `what` is the kind of thing that was named, such as "preset".
    """
    names = list(known)
    close = difflib.get_close_matches(str(name), names, n=1)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    return InputError(f"Unknown {what} {name!r}. {hint}Choose from: {', '.join(names) or 'none'}.")


def whole_number(name: str, value: object, least: int, most: int = 2**62) -> int:
    """Return the argument called `name` as an int, or refuse it. A float such as 1e6 counts."""
    whole = int(value) if isinstance(value, float) and value % 1 == 0 else value
    try:
        number = operator.index(cast(SupportsIndex, whole))
    except TypeError:
        raise InputError(f"{name} must be a whole number, not {value!r}.") from None
    if number < least:
        raise InputError(f"{name} must be at least {least:,}, not {number:,}.")
    if number > most:
        raise TooLargeError(f"{name} must be at most {most:,}, not {number:,}.")
    return number


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


EXTRAS = {
    "agents": ("torch", "stable_baselines3", "sb3_contrib"),
    "cluster": ("distributed",),
    "multiagent": ("pettingzoo",),
    "offline": ("minari", "h5py"),
}
"""The modules that each of the package's extras brings."""


def missing_modules(extra: str) -> list[str]:
    """Return the modules of an extra that are not installed."""
    return [module for module in EXTRAS[extra] if importlib.util.find_spec(module) is None]


def require_extra(extra: str, purpose: str) -> None:
    """Raise if an extra is not installed. `purpose` says what needs it, and opens the message."""
    missing = missing_modules(extra)
    if missing:
        raise MissingExtraError(
            f"{purpose} needs {missing[0]}, which comes with the extra maintgym[{extra}]. "
            f'Install it from a clone with: pip install ".[{extra}]"'
        )
