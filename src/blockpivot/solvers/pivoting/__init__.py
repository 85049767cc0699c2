"""Pivoting methods for bounded complementarity problems."""
