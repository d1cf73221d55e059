"""Models with periods and finitely many states, as MDPs, and dynamic programming on them."""
