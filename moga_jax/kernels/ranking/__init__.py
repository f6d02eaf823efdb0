"""Ranking, crowding and truncation. `survival` is the way in, and the rest is its JAX form."""
