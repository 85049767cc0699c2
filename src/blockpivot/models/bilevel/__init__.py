"""Bilevel programs, and programs with complementarity constraints."""
