"""Working with a front: making it exact, choosing a point, and its sensitivity."""
