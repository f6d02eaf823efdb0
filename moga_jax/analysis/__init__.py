"""Working with fronts: choosing a point, and the classical single-point solvers."""
