"""Frames, trusses and elastic bodies in contact: their data, equations and answers."""
