"""Interior point methods."""
