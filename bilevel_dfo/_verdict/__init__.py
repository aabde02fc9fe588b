"""The only code that says success, infeasible or unbounded."""
