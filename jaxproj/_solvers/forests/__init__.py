"""Projections onto the forests of a graph."""
