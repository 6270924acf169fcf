"""Continues the chains of a trace, for ``pc.extend``.

1. `start` refuses a trace that is not of the model, and reads the point where a chain stopped.
2. `extend` samples from those points. Its `continue_chains` is the core, and reports nothing.
3. `groups` joins the new draws to the trace.
"""
