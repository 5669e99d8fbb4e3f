"""The entry points `project` and `solve`, one row, its derivative and its faults."""
