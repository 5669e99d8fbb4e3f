"""The paper's method, which sees f only through greedy."""
