"""The cheapest policy under a limit on failures.

prices.py    Searches for the price of a failure at which the limit is just met.
solver.py    Does that with any model's solver, for its optimum and for its rules.
frontier.py  Finds the least cost at several numbers of failures, for a picture.
"""
