"""Turns a user's environment into a table, without a change to its code. In reading order:

api.py         `tabulate`, which runs the steps below.
survey.py      Finds all that the environment can reach, and puts it back afterwards.
states.py      Saves, compares and restores the parts that change.
branching.py   Runs one step once for each outcome of its draws.
generators.py  Stands in for the random generators; continuous.py for a continuous draw.
listing.py     Lists every state that can be reached; growth.py says when to give up.
building.py    Makes the list a model; beliefs.py does so where the state is hidden.
checks.py      Plays the real environment, and compares.
grid/          Takes the place of listing and checks, where the state is continuous.
source.py      Keeps the real environment for `maintgym.play`, if the table only approximates it.
"""
