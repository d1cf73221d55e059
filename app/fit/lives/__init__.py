"""Lifetime distributions, from failure logs and work orders."""
