"""Submodular set functions, one family to a file."""
