"""What needs refits, such as cross-validation."""
