"""Scores a policy. To follow how, read these in order:

settings.py   What is known of the policy and its environment.
routes.py     How it is to be scored. Nothing else decides that.
scores.py     Carries the route out: on one model in single.py, and on a suite in members.py.
gaps.py       From a cost, or from episodes, to a gap with its error.

The other files know wrappers, play a policy through them, and check that it fits.
"""
