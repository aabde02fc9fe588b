"""What every solve needs round its method: checked input, evaluation of user functions, and reporting."""
