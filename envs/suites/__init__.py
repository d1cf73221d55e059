"""Suites: many models of one class, played as one environment."""
