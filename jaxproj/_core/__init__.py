"""Faces, solutions, mirror maps, pytrees and argument checks."""
