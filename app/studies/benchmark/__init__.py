"""Trains learners on tasks over seeds, stores each run, and tabulates their gaps."""
