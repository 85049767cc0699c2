"""Helpers shared by the tests: public data, problem generators and independent truth."""
