"""Reductions that hold for linear programs only."""
