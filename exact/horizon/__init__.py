"""Dynamic programming over periods, with a last one or without."""
