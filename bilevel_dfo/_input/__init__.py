"""What the user said, checked."""
