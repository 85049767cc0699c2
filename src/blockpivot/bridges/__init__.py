"""Bridges to modelling frameworks. Importing one registers the solver there."""
