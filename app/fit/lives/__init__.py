"""Lifetime distributions, from failure logs and work orders.

`reading` turns records into spells, with the help of `columns`, `ages`, `outcomes`, `logs`, `rows`
and `repeats`. `questions` asks where a row could mean two things. `families` fits the spells,
`checks` tests the fit, and `nonparametric` has the curves that it is drawn against.
"""
