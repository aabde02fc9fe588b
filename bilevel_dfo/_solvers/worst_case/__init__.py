"""The route over an uncertainty set: a few cases stand in for all."""
