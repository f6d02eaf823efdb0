"""What users describe, and its checks."""

from moga_jax.model.options import Options
from moga_jax.model.problem import Problem, has_linear, integer_mask, signs
from moga_jax.model.record import unchecked
from moga_jax.model.state import Archive, Members, Scores, State, Status
from moga_jax.model.validation import INT_MAX, is_traced
