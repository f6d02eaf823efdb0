"""Ranking, crowding and truncation, as functions on arrays."""

from moga_jax.ranking.public import crowding_distance, nondominated_rank

__all__ = ["crowding_distance", "nondominated_rank"]
