"""A scenario's unit of time, which may be any word: a day, a kilometre or a cycle."""

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables.cells import HOURS, PLURALS, TIME_UNITS, USAGE_UNITS

LONGEST = 30
_USUAL = {
    form: unit
    for unit, short in (TIME_UNITS | USAGE_UNITS).items()
    for form in (unit, f"{unit}s", *short.split())
}
"""Each way of writing a unit that is known here, with its usual name."""


def checked(word: object) -> str:
    """Return a unit's usual name, such as "day" for "Days". An unknown word stays as it is."""
    if not isinstance(word, str) or not 0 < len(word.strip()) <= LONGEST:
        raise InputError(f'time_unit must be a word, such as "day" or "km"; not {word!r:.60}.')
    return _USUAL.get(word.strip().casefold(), word.strip())


def are_same(unit: str, other: str) -> bool:
    """Return whether two checked words are one unit, in any case, and singular or plural."""
    return unit.casefold().removesuffix("s") == other.casefold().removesuffix("s")


def plural(unit: str) -> str:
    """Return a unit as it follows a number. An unknown word stays as the user wrote it."""
    return PLURALS.get(unit, unit)


def in_days(unit: str) -> float | None:
    """Return a unit of the calendar in days; or None for one that counts only during use."""
    days = HOURS.get(unit, 0) / HOURS["day"]
    return days if days >= 1 else None
