"""A bracket as named arrays, for the cache."""

import numpy as np

from maintgym.exact.beliefs.bracket import Bracket, Ending
from maintgym.exact.beliefs.envelope import Envelope
from maintgym.exact.cache import Arrays, packed, unpacked


def to_arrays(found: Bracket) -> Arrays | None:
    """None for an interrupted one, which must not be taken for the answer later."""
    if found.ending is Ending.INTERRUPTED:
        return None
    arrays = {"summary": np.array([found.lower, found.upper, found.ending])}
    for name in Envelope._fields:
        arrays |= packed(name, [getattr(envelope, name) for envelope in found.envelopes])
    return arrays


def from_arrays(arrays: Arrays) -> Bracket:
    lower, upper, ending = arrays["summary"].tolist()
    envelopes = map(Envelope, *(unpacked(name, arrays) for name in Envelope._fields))
    return Bracket(lower, upper, list(envelopes), Ending(ending))
