"""What the user sees: result, status, callback, table, progress bar and plot."""
