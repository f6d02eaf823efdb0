"""Pre-screening: breeding each child several times, and evaluating the one that a model favours."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.backend import Key, Points, take
from moga_jax.constraints import repair
from moga_jax.kernels import prng
from moga_jax.kernels.screening import screen_candidates
from moga_jax.model import Problem, Settings, Space, State
from moga_jax.model.state import get_elite
from moga_jax.operators.hosted import repeat_while

_KNOWN = 100  # of the best points make the model
_CANDIDATES = 400  # in a generation
_UNTIL = 2000  # evaluations; after that the model gains too little for its time


def _count_candidates(space: Space, size: int) -> int:
    """Return how many candidates to breed for each child. 1 means no screening."""
    return 1 if space.n_var > _KNOWN or space.permutations else max(_CANDIDATES // size, 1)


def count_workspace(problem: Problem, options: Settings) -> int:
    """Count the numbers that the JAX form of the screening holds in memory."""
    known = min(_KNOWN, options.archive_size or options.population_size)
    is_used = _count_candidates(problem.space, options.population_size) > 1
    return is_used * _CANDIDATES * 4 * (known + problem.n_var)


def breed_and_screen(
    space: Space, state: State, key: Key, breed: Callable[[Key], Points]
) -> Points:
    """Call `breed` several times, and return for each row the candidate that the model favours."""
    size, tries, first = len(state.x), _count_candidates(space, len(state.x)), breed(key)
    if tries == 1:
        return first

    def breed_another(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        done, batches = carry
        return done + 1, batches.at[done].set(breed(prng.fold_in(key, done)))

    def choose_candidates(carry: tuple[Array, Points]) -> tuple[Array, Points]:
        """Breed more batches of children, and keep each child's best candidate by the model."""
        start = jnp.int32(1), jnp.tile(carry[1][None], (tries, 1, 1))
        batches = repeat_while(lambda carry: carry[0] < tries, breed_another, start)[1]
        candidates, elite = batches.reshape(-1, space.n_var), get_elite(state)
        x, f, ineq, rank = (part[:_KNOWN] for part in (elite.x, elite.f, elite.ineq, elite.rank))
        x, tried = (jnp.asarray(space.encode(a)) for a in (x, repair.clip(space, candidates)))
        f = f * space.make_signs(f.shape[1])[None]
        chosen = screen_candidates(x, f, ineq, rank, tried, rows=size)
        return jnp.bool_(False), take(candidates, chosen * size + np.arange(size, dtype=np.int32))

    # Unlike a `cond`, a loop is skipped under `vmap` too.
    due = (state.generation >= 0) & (state.evaluations < _UNTIL)
    return repeat_while(lambda carry: carry[0], choose_candidates, (due, first))[1]
