"""Finds the distinct rows of an array, so that work on them is done once."""

import functools

import numpy as np

from maintgym.envs.engine.compiling import jit


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows of floats, in order of appearance, and which of them each row is.

    It hashes where `np.unique` sorts, which is far slower for rows.
    """
    rows = np.ascontiguousarray(rows)
    firsts, cases = _distinct(rows.view(np.uint32))
    return rows[firsts], cases


@functools.partial(jit, nogil=True)
def _distinct(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the index of each distinct row's first appearance, and each row's number among them.

    `words` has the rows' bits. They go into a hash table with linear probing.
    """
    bits = 1 + int(np.log2(2 * len(words) + 1))  # so the table is under half full
    slots = np.full(1 << bits, -1, np.int32)  # a distinct row's number, or -1 if empty
    firsts = np.empty(len(words), np.int64)
    cases = np.empty(len(words), np.int64)
    count = 0
    for row in range(len(words)):
        digest = np.uint64(0)
        for column in range(words.shape[1]):  # Fibonacci hashing, by 2^64 over the golden ratio
            digest = (digest + np.uint64(words[row, column])) * np.uint64(0x9E3779B97F4A7C15)

        slot = np.int64(digest >> np.uint64(64 - bits))
        while slots[slot] >= 0 and _differ(words, row, firsts[slots[slot]]):
            slot = (slot + 1) & (len(slots) - 1)
        if slots[slot] < 0:
            slots[slot] = count
            firsts[count] = row
            count += 1
        cases[row] = slots[slot]
    return firsts[:count], cases


@functools.partial(jit, inline="always")
def _differ(words: np.ndarray, one: int, other: int) -> bool:
    """Return whether two rows of `words` differ."""
    differ = False
    for column in range(words.shape[1]):
        differ |= words[one, column] != words[other, column]
    return differ
