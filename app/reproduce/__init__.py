"""Recomputes the four papers' results. Each paper's module has `findings` and `figures`."""
