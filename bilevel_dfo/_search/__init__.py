"""Single-level searches, which plug a model into the engine."""
