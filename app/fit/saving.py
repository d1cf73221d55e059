"""Writes a fit into a scenario."""

import os
from collections.abc import Mapping

from maintgym import scenarios
from maintgym.envs.core.fitted import Fitted
from maintgym.envs.errors import InputError


def write_fit(
    path: str | os.PathLike[str],
    name: str,
    fit: Fitted,
    more_fields: Mapping[str, object] | None = None,
    advice: str = "",
) -> None:
    """`advice` follows the scenario's own complaint, if it has one."""
    try:
        scenarios.update(path, {**fit.values, **(more_fields or {})}, {name: fit})
    except InputError as error:
        outcome = "The fit was not written, and the scenario is unchanged."
        raise type(error)(" ".join(filter(None, [str(error), advice, outcome]))) from None
