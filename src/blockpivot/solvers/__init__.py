"""The algorithms. Nothing here is public."""
