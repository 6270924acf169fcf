"""Forests as traces and files hold them, and all that can be read from those."""
