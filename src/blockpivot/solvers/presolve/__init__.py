"""Reductions of a QP with rows to a problem with bounds only, each with its way back."""
