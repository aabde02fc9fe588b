"""The search on one model of a vector that depends on x: the answer of a `LowerSolver`, or the entries of `Terms`."""
