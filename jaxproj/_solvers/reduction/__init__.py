"""Reduces every mirror map, weight and mask to Euclidean projections onto faces."""
