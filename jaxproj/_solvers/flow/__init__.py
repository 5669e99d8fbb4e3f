"""The solver for sums of simple terms."""
