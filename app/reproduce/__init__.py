"""Recomputes the papers' results.

Each paper's module has its `CITATION` and the `MODELS` that it is about. Its `findings` yields each
printed result beside ours, and its `figures` returns plots by the names of their files.
"""
