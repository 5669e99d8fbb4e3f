"""The paper's algorithm as it is stated, and its baseline. The default runs none of it."""
