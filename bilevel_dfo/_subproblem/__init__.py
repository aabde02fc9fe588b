"""Steps: the models' minima within a trust region and a polytope."""
