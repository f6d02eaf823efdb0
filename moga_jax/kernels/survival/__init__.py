"""Survival: ranking, crowding and truncation. Begin with `truncation`, which uses the rest."""
