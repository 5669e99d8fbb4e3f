"""The door: `project` and `solve`, one row, its derivative and its faults."""
