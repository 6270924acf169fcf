"""New rows in, labelled draws out."""
