"""The splitting loop, which serves every map, weight and mask on a general polytope."""
