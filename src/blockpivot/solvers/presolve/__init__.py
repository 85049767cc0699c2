"""Reductions of a QP with rows to one with fewer or none, each with its way back."""
