"""The leader of a `LowerSolver`: steps on the real fu of a modelled response."""
