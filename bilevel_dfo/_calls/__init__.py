"""The one place that calls the user: cache, budgets, workers and checkpoint."""
