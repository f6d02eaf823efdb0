"""Local search by gradients, for differentiable functions."""
