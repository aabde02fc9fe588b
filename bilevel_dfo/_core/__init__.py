"""Numerical parts that know nothing of levels: the trust-region engine, its models and its subproblems."""
