"""Programs with second-order cones: the problem, its result and their verification."""
