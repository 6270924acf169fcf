"""Scores and calibration of a fit on held-out rows."""
