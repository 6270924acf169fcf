"""Average predictions with some inputs set for everyone, and their contrasts."""
