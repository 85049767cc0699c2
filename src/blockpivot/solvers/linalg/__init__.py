"""Factorizations of the free block of a matrix, behind one interface."""
