"""Measures of points and fronts for users: ranks, crowding distances and quality indicators."""
