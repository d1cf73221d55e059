"""Logged data with true values, for offline RL and off-policy evaluation.

datasets.py     What a data set is, its file, and its form in Minari.
collecting.py   Plays a policy, and logs each step.
exploration.py  Draws the action to log, and finds the probability of the one that is played.
track.py        The fixed data sets, and the target policies with their values.
"""
