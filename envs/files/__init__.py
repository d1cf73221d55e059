"""Scenarios, and the tables that they and the fits read."""
