"""Fits a model's fields to a machine's own records.

`lifetimes` fits a failure log, `wear` readings of a gauge, and `states` graded inspections.

Each tests its own assumptions. A test raises a warning at the 1% level, and only for a difference
that is large enough to matter. A column of measurements, such as load, is named but not tested.

- Every fit accounts for its rows, and warns if over a fifth are left out. Those that `where` drops,
  and jobs that neither fail nor renew, do not count towards that.
- `lifetimes` holds out the few lives beyond a wide gap at either end, and names them if no curve
  that the rest allow gives them a probability of 0.2%. It names a job that no failure ever follows.
  With several causes, it tests whether their Weibull shapes differ.
- `wear` names and leaves out a reading that is far from both its neighbours, and names a jump that
  the other readings make next to impossible.
- Every fit tests whether units wear differently under the entries of an unused column, and names an
  unused column that looks like counts, outcomes or units.
- `lifetimes` tests its curve against a hazard that is free over up to 11 ranges of age, and against
  a weak share of units. It tests repeated failures for a trend, by the likelihood ratio of a power
  law. An unused column that bounds every time may mean that units are listed only because they
  failed.
- `wear` tests for units that differ, and for a rate that changes with age, by weighted regression
  of the increments.
- `states` tests for failures that were logged as they happened, and for stays that depend on their
  past.

Files are read as follows.

- The encoding may be UTF-8, UTF-16 or UTF-32. Anything else is read as Windows-1252. The separator
  may be a tab, a semicolon, a comma, a bar or spaces. A workbook may unpack to 1 GB.
- The header is sought in the first 50 rows. Case, spacing and a unit in brackets do not matter.
- `*`, `NA` and `null` are blanks. Each of a merged cell's rows has its value.
- If every number could have either decimal mark, you are asked. But `1.234` has decimals in a
  comma-separated file, and also, with a note, where all values look so and no semicolon separates.
- Dates are read as days. A day above 12 settles their order for the whole file.
- A duration cell is read in the unit that its heading or the scenario names, or else as hours.
"""

from maintgym.fit.chains.api import StatesFit, states
from maintgym.fit.gamma_process.api import WearFit, wear
from maintgym.fit.lives.api import lifetimes
from maintgym.fit.lives.result import LifetimeFit

__all__ = ["LifetimeFit", "StatesFit", "WearFit", "lifetimes", "states", "wear"]
