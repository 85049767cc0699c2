"""Elastoplastic frames and unilateral contact, on the pivoting engines."""
