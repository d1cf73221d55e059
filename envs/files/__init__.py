"""Scenarios, the tables that they and the fits read, and safe writing."""
