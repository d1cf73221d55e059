"""A gamma process, from readings of wear at uneven times.

Throughout, a gauge's `grain` is the step to which its readings are rounded, or 0 if none shows, and
`speed` is the mean wear in a unit of time.
"""
