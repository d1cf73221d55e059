"""Tabulates an environment whose state is continuous, on finer and finer grids. In reading order:

refinement.py    Runs the steps below, until the grids agree within the tolerance.
attributes.py    Finds, reads and sets the numbers that `grid` names.
observations.py  Works out what would be observed at a grid point.
calls.py         Runs one call from any state, and describes its outcomes as rows of numbers.
quadrature.py    Turns a continuous draw into weighted quantiles.
jumps.py         Finds where a function jumps: of a draw, or of an attribute.
axes.py          Lays out the grid points, and splits a value between its neighbours.
listing.py       Lists the grid points that can be reached, and makes a model of them.
limits.py        Refuses grids that would take too long.
checks.py        Plays the real environment, and compares.
"""
