"""What the solvers of Euclidean projections onto faces share."""
