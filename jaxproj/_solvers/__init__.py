"""Solvers, each written for one row. They know nothing of batches or derivatives."""
