"""Score a fit on held-out rows, and measure its calibration."""
