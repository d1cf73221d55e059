"""Lifetime distributions, from failure logs and work orders.

`reading` turns records into spells, with the help of `columns`, `ages`, `outcomes`, `logs`, `rows`,
`jobs` and `repeats`. `questions` asks where a row could mean two things. `families` fits the
spells, and `causes` each cause apart. `suspects` and `checks` test the fit, `nonparametric` has the
curves that it is drawn against, and `result` is what the user gets.
"""
