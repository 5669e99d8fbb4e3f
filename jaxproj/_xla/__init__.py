"""Array routines that exist for XLA's sake, and know nothing of polytopes."""
