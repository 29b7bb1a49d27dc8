"""What the caller gave, checked, and read at each time."""
