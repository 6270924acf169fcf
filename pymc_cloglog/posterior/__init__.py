"""What to do with a fitted model: predict, diagnose, compare and interpret."""
