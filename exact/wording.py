"""Small pieces of English."""

import math
import re
from collections.abc import Iterable

MOST_LINES = 14


def count(number: int) -> str:
    return f"{number:,}" if number < 10**15 else f"about 10^{math.log10(number):.0f}"


def third_person(command: str) -> str:
    """Turn "do PM and make 15" into "does PM and makes 15"."""
    return re.sub(r"(^| and )(\w+)", lambda m: m[0] + ("es" if m[2] == "do" else "s"), command)


def listed(numbers: list[float], most: int = 12) -> str:
    shown = [f"{number:.5g}" for number in numbers[:most]]
    if len(numbers) > most:
        return f"{', '.join(shown[:8])} and so on to {numbers[-1]:.5g} ({len(numbers):,} in all)"
    return " and ".join([", ".join(shown[:-1]), shown[-1]] if len(shown) > 1 else shown)


def by_first_field(cases: Iterable[tuple[str, str]]) -> str:
    """Sentences for states and actions. "wear 3, stock 0" and "wear 4, stock 0" become a range."""
    runs: dict[tuple[str, str, str], list[list[int]]] = {}
    for state, action in cases:
        before, level, after = re.split(r"(\d+)", state, maxsplit=1)
        spans = runs.setdefault((before, after, action), [])
        if spans and spans[-1][1] == int(level) - 1:
            spans[-1][1] += 1
        else:
            spans.append([int(level)] * 2)
    return " ".join(
        f"{before.capitalize()}{low}{f' to {high}' * (high > low)}{after}: {action}."
        for (before, after, action), spans in runs.items()
        for low, high in spans
    )
