"""Local minima of nonlinear programs with pairs, by the interior point method."""
