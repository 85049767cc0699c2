"""Global and local methods for bilevel and complementarity-constrained programs."""
