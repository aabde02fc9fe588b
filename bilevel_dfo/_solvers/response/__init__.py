"""The route over a `LowerSolver`: its answers are modelled."""
