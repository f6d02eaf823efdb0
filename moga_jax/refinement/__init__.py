"""Turning an approximate front into an exact one, by local solvers that Python drives.

`refine`, `solve` and `sensitivity` share it. Python drives it so that JAX compiles one derivative
and little else, and `functions.py` makes the calls within a budget.

- `goals.py` and `solver.py`: each point solves a problem with one objective (Pascoletti and
  Serafini, 1984), which reaches concave parts of a front.
- `sqp.py`, `steps.py` and `hessians.py`: up to 200 variables, sequential quadratic programming
  takes its Hessians from neighbouring points. Cutting planes handle kinks.
- `first_order.py`, `penalty.py` and `lbfgs.py`: with more variables, a compiled L-BFGS minimises an
  augmented Lagrangian. It takes one gradient a step, and memory for a few dozen vectors.
- `tracing.py`, `front.py`, `curve.py` and `surface.py`: they find the ends, then the pieces and the
  best basins, and then evenly spaced points.
"""
