"""The studies of Alam and Linero (2025), run as ``python -m benchmarks.paper.<name>``.

Pictures are saved in the current folder. docs/paper.md has the results.
"""
