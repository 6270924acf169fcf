"""The two forest distributions, and the handle by which the rest of the package knows a forest."""
