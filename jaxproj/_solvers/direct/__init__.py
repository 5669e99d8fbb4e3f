"""Routes that need no iteration over the polytope."""
