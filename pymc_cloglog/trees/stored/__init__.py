"""Forests as traces and files hold them, and the predictions and summaries read from those."""
