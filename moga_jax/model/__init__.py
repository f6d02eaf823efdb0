"""What users describe, the checks on it, and the plain arrays that the engine gets from it."""

from moga_jax.model.options import Options
from moga_jax.model.problem import Problem
from moga_jax.model.settings import Settings
from moga_jax.model.space import Space
from moga_jax.model.state import Archive, Members, Scores, State, Status
from moga_jax.model.validation import INT_MAX, is_traced
