"""Analyses that fit a model again without some of its rows, such as cross-validation."""
