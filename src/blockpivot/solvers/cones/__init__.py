"""The solver of programs with second-order cones."""
