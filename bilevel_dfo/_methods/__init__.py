"""The methods from end to end: wiring only."""
