"""A model's one name, as classes, commands and modules spell it."""

import re


def slug(class_name: str) -> str:
    """Return a class's name as the command line spells it: `lot-sizing` for `LotSizing`."""
    # Capitals in a row stay together, as in `CBMPump`, and stored files depend on that.
    # The pattern's second branch is the one exception, which gives `k-out-of-n`.
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=^K)(?=OutOfN$)", "-", class_name).lower()


def module_name(class_name: str) -> str:
    """Return a class's name as its folders and pages spell it: `lot_sizing` for `LotSizing`."""
    return slug(class_name).replace("-", "_")
