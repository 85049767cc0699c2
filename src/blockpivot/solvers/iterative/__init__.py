"""Methods that need no factorization."""
