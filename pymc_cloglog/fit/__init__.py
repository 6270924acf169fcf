"""A model and its trace, read once into plain data that predicts, and that a file can hold."""
