"""Finding candidates, by a run of `adaptive` on the models' lower confidence bounds."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax import engine
from moga_jax.algorithms.adaptive.rules import UNSCREENED
from moga_jax.algorithms.surrogate.models import Models
from moga_jax.algorithms.surrogate.observations import Observations
from moga_jax.backend import Array0d, Key, PerMember, Points
from moga_jax.constraints import repair
from moga_jax.kernels import prng
from moga_jax.kernels.equal import find_first_equal
from moga_jax.model import INT_MAX, Problem, Scores, Settings, Space, State
from moga_jax.model.state import get_elite

_MEMBERS, _GENERATIONS = 48, 30
_MOST_OPTIMISM = 4  # in standard deviations; each search draws its own
_TRIES = 300  # at moving a point that is known


class _ModelArgs(NamedTuple):
    """The `args` of the problem that stands in for the user's."""

    models: Models
    space: Space
    optimism: Array0d


def _predict_lower_bounds(x: Points, args: _ModelArgs) -> Scores:
    """Return the scores that the models predict, lowered by `optimism` standard deviations."""
    mean, deviation = args.models.predict(args.space, x)
    f = args.models.unwarp_objectives(mean.f - args.optimism * deviation.f)
    ineq = mean.ineq - args.optimism * jnp.where(args.models.informed[None], deviation.ineq, 0)
    return Scores(f, ineq, args.models.unwarp_equalities(mean.eq))


def _make_model_problem(problem: Problem, seen: Observations, args: _ModelArgs) -> Problem:
    """Build the cheap problem whose function is the models.

    An unbounded variable gets bounds near the observations, since the unknown always looks good.
    """
    space, (low, high) = problem.space, seen.find_extent(problem.space)
    beyond = jnp.where(high > low, (high - low) / 2, 1)
    beyond = jnp.where(space.integer_mask, jnp.ceil(beyond), beyond)
    return problem._replace_unchecked(
        fun=_predict_lower_bounds,
        args=args,
        lb=jnp.where(space.lb > -np.inf, space.lb, low - beyond),
        ub=jnp.where(space.ub < np.inf, space.ub, high + beyond),
        vectorized=True,
        maximize=(),
        **dict.fromkeys(("variables", "ineq", "eq", "headings", "timeout")),
        **dict.fromkeys(("host", "has_aux", "stochastic", "parallel"), False),
    )


def find_candidates(
    problem: Problem, options: Settings, state: State[Observations], models: Models, key: Key
) -> tuple[Points, PerMember]:
    """Return points on the models' optimistic front, and whether each is new."""
    run_key, optimism_key, move_key = prng.derive_streams(key, 3)
    args = _ModelArgs(
        models, problem.space, _MOST_OPTIMISM * prng.draw_uniform(optimism_key, (), problem.dtype)
    )
    stand_in, size = (
        _make_model_problem(problem, state.memory, args),
        max(_MEMBERS, 2 * (options.batch or 1)),
    )
    best_x, best_f = (part[: size // 2] for part in (get_elite(state).x, get_elite(state).f))
    own = options.updated(
        population_size=size,
        initial_population=jnp.where(jnp.isnan(best_f).any(1)[:, None], state.x[:1], best_x),
        max_generations=np.int32(_GENERATIONS),
        **dict.fromkeys(("max_evaluations", "max_stall_generations"), np.int32(INT_MAX)),
        **dict.fromkeys(("batch", "archive_size", "record_every", "chosen")),
        **dict.fromkeys(("logged", "outside_trials", "initial_range", "creation")),
    )
    search = engine.assemble(UNSCREENED, stand_in, own)
    found = search.run(search.prepare(run_key), run_key).x
    return _move_known_points(stand_in.space, state.memory, move_key, found)


def _move_known_points(
    space: Space, seen: Observations, key: Key, x: Points
) -> tuple[Points, PerMember]:
    """Move each evaluated or repeated point toward a random one, further with each try, until it is
    new.

    Also return which are new.
    """
    low, high = (space.encode(side)[None] for side in repair.get_search_box(space))

    def is_new(x: Points) -> PerMember:
        return ~seen.contains(x) & (find_first_equal(x) == np.arange(len(x), dtype=np.int32))

    def move(carry: tuple[Points, PerMember, Array]) -> tuple[Points, PerMember, Array]:
        """Move the points that are still known ones a little farther toward a random point."""
        x, new, done = carry
        aim_key, repair_key = prng.derive_streams(prng.fold_in(key, done), 2)
        aim = low + prng.draw_uniform(aim_key, x.shape, x.dtype) * (high - low)
        z = jnp.asarray(space.encode(x))
        moved = space.decode(z + jnp.minimum(0.05 * done.astype(x.dtype), 1) * (aim - z))
        # The first round only looks.
        x = jnp.where((new | (done == 0))[:, None], x, repair.repair(space, repair_key, moved, x))
        return x, is_new(x), done + 1

    start = x, jnp.zeros(len(x), bool), jnp.int32(0)
    return lax.while_loop(lambda c: ~c[1].all() & (c[2] < _TRIES), move, start)[:2]
