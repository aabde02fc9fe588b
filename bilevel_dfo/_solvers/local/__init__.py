"""Single-level searches on stencils."""
