"""Read the user's new rows, and check them against the fit."""
