"""A gamma process, from readings of wear at uneven times."""
