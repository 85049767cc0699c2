"""LCPs whose right-hand side moves with a parameter."""
