"""Reads columns from CSV, TSV and xlsx files as people save them, or from columns in memory.

A `Table` holds cells as they were written. Each column is asked for by its *role*, such as "time",
which the caller maps to the heading that the file uses.

| Module    | Job                                                                  |
|-----------|----------------------------------------------------------------------|
| `sources` | Opens a file as rows: its encoding, and each separator or sheet      |
| `layout`  | Finds the header, and tells data from titles, totals and footnotes   |
| `table`   | Gathers the columns into a `Table`                                   |
| `frames`  | Makes a `Table` from a dict, a data frame or a structured array      |
| `cells`   | Reads a column as numbers, and finds its unit of time                |
| `dates`   | Reads a column of dates as days                                      |
| `entries` | Reads a column as labels, as yes and no, or as numbers with blanks   |
"""

from maintgym.envs.files.tables.table import Table, read_table

__all__ = ["Table", "read_table"]
