"""Plots of predictions and summaries. arviz-plots is imported when the first one is drawn."""
