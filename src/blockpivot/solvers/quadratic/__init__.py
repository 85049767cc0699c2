"""QPs with one or a few equalities, and a separable or definite objective."""
