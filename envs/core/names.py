"""A model's one name, as classes, commands and modules spell it."""

import re


def slug(class_name: str) -> str:
    """`LotSizing` as the command line spells it: `lot-sizing`."""
    # Capitals in a row stay together, as in `CBMPump`, and stored files depend on that.
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=^K)(?=OutOfN$)", "-", class_name).lower()


def module_name(class_name: str) -> str:
    """`LotSizing` as its folders and pages are called: `lot_sizing`."""
    return slug(class_name).replace("-", "_")
