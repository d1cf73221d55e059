"""Reads columns from CSV, TSV and xlsx files as people save them."""

from maintgym.envs.files.tables.reading import read_table
from maintgym.envs.files.tables.table import Table

__all__ = ["Table", "read_table"]
