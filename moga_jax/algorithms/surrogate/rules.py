"""Bayesian optimisation: fit models to all evaluations, search them, and evaluate the best
candidates."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from moga_jax import engine
from moga_jax.algorithms.surrogate import acquisition, models, search
from moga_jax.algorithms.surrogate.models import Models
from moga_jax.algorithms.surrogate.observations import KEPT, Observations
from moga_jax.backend import AnyArray, Key, Objectives, PerVariable, Points, RowMask, take
from moga_jax.engine import Algorithm, Rules
from moga_jax.evaluation.workers import pool
from moga_jax.kernels import prng
from moga_jax.kernels.equal import find_first_equal, find_rows
from moga_jax.kernels.survival.fronts import compute_ranks
from moga_jax.model import (
    INT_MAX,
    Archive,
    Members,
    Options,
    Problem,
    Settings,
    Space,
    State,
    Status,
    is_traced,
    limits,
)
from moga_jax.model.state import get_elite
from moga_jax.operators.hosted import runs_on_host

_LEAST_DESIGN, _SAMPLES = 8, 16
_MOST_VARIABLES, _MOST_AT_ONCE = 500, 500
_LIKELY = float(np.log(0.3))


def _choose_sizes(problem: Problem, options: Options, scored: int) -> dict[str, int | None]:
    """Size the population as the first design, the archive as the front, and the batch by the
    workers."""
    given = not options._is_unset("population_size")
    batch = options.population_size if given else pool.count_workers(problem.parallel)
    remedy = "Pass algorithm=moga_jax.adaptive."
    limits.check_size(_MOST_VARIABLES, problem.n_var, "surrogate would model {} variables", remedy)
    remedy = "Set a lower population_size, or pass algorithm=moga_jax.adaptive."
    limits.check_size(_MOST_AT_ONCE, batch, "surrogate would propose {} points at once", remedy)
    limit = options.max_evaluations
    budget = INT_MAX if limit is None or is_traced(limit) else int(limit)
    kept = options.archive_size or (min(max(budget // 12, 2), 20) if problem.stochastic else KEPT)
    to_search = budget - engine.LEAST_ROUNDS * kept * problem.stochastic  # to resample the front
    new = max(min(max(problem.n_var + 2, _LEAST_DESIGN), to_search // 2) - scored, 0)
    new += -new % batch
    if new and budget < INT_MAX:  # so that no evaluation is left over
        new = min(new + (to_search - new) % batch, to_search)
    return {
        "population_size": max(min(scored, KEPT) + new, 2),
        "archive_size": kept,
        "batch": batch,
    }


@engine.sized_by(_choose_sizes)
def surrogate(problem: Problem, options: Options | None = None) -> Algorithm:
    """Build the algorithm for functions that take seconds or days. It has no settings to tune.

    After a small first design it proposes a point for each worker at a time, or `population_size`
    points. Its front is that of everything evaluated.

    A batch is filled one point after another. An exception, NaN or an infinite value is a failure,
    which it models too. `Result.population` holds only as many of the best points as the first
    design had.
    """
    return engine.assemble(SURROGATE, problem, options)


def _draw_latin_hypercube(key: Key, count: int, low: PerVariable, high: PerVariable) -> Points:
    """Draw points so that each variable has one in each of `count` equal slices of its range."""
    order, within = prng.draw_uniform(key, (2, count, len(low)), low.dtype)
    return (
        low[None] + (jnp.argsort(order, 0).astype(low.dtype) + within) / count * (high - low)[None]
    )


def _configure(problem: Problem, options: Settings) -> Settings:
    """Use a Latin hypercube for the first design, unless another creation is needed."""
    if runs_on_host(options.mutation):
        raise ValueError("surrogate searches its models in compiled code. Leave mutation out.")
    if options.creation is not None or problem.space.has_linear:
        return options
    return options.updated(creation=Partial(_draw_latin_hypercube))


def _propose(problem: Problem, options: Settings, state: State[Observations], key: Key) -> Points:
    """Fit the models, search them for candidates, and choose a batch by the acquisition
    function."""
    problem, state = lax.stop_gradient((problem, state))
    search_key, sample_key, choice_key = prng.derive_streams(key, 3)
    fitted, front = (
        models.fit_models(problem, state, state.memory),
        _get_front(problem.space, state),
    )
    x, is_new = search.find_candidates(problem, options, state, fitted, search_key)
    is_pending: AnyArray = np.zeros(len(x), bool)
    if state.pending is not None:  # they count as chosen already
        is_new &= find_rows(state.pending, x) >= len(state.pending)
        there = ~jnp.isnan(state.pending).any(1)
        x = jnp.concatenate([x, jnp.where(there[:, None], state.pending, x[:1])])
        is_new, is_pending = jnp.pad(is_new, (0, len(there))), jnp.pad(there, (len(is_new), 0))
    predictions = _predict_candidates(problem.space, fitted, front, sample_key, x, is_new)
    rows = acquisition.choose_batch(choice_key, front, predictions, options.batch or 1, is_pending)
    # Where no new point is left, a member stands in, for which a host function is not called.
    return jnp.where(take(is_new, rows)[:, None], take(x, rows), state.x[:1])


def _get_front(space: Space, state: State) -> Objectives:
    """Return the objectives of the feasible front, signed for minimising, with NaN in other
    rows."""
    elite = get_elite(state)
    on_front = (elite.rank == 1) & (elite.violation == 0) & jnp.isfinite(elite.f).all(1)
    return jnp.where(on_front[:, None], elite.f * space.make_signs(elite.f.shape[1])[None], np.nan)


def _predict_candidates(
    space: Space, fitted: Models, front: Objectives, key: Key, x: Points, is_new: RowMask
) -> acquisition.Predictions:
    """Sample the models at the candidates `x`, and estimate how likely each is to be feasible."""
    mean, deviation = fitted.predict(space, x)
    # The same random numbers serve all candidates, so that neighbours in a batch count as one.
    half = prng.draw_normal(key, (_SAMPLES // 2, 1, front.shape[1]), x.dtype)
    drawn = mean.f[None] + jnp.concatenate([half, -half]) * deviation.f[None]
    log_chance = jnp.fmax(fitted.compute_log_feasibility(mean, deviation), -1e6)
    likely = log_chance > _LIKELY
    likely |= ~likely.any() & jnp.isnan(front).all()
    expected = jnp.where(likely[:, None], fitted.unwarp_objectives(mean.f), np.nan)
    leads = compute_ranks(jnp.concatenate([expected, front[: 2 * len(x)]]), None)[: len(x)] == 1
    return acquisition.Predictions(
        jax.vmap(fitted.unwarp_objectives)(drawn),
        jnp.where(leads[:, None], expected, np.nan),
        jnp.where(is_new, log_chance, -1e7),
        likely,
        (deviation.f / jnp.sqrt(fitted.processes.f.variance)[None]).mean(1),
    )


def _accept(
    problem: Problem, options: Settings, state: State[Observations], children: Members
) -> State:
    """Store the new observations, and keep the best points in the population and the archive."""
    none_new = state.memory.contains(children.x).all()
    if options.outside_trials is not None and len(children.x) == len(state.x):
        state = state._replace(
            memory=_add_outside_trials(problem.space, state, options.outside_trials)
        )
    # A known point that comes without scores only fills the batch, and has not failed.
    is_copy = find_first_equal(children.x) < np.arange(len(children.x), dtype=np.int32)
    informs = ~((state.memory.contains(children.x) | is_copy) & jnp.isnan(children.f).all(1))
    state = state._replace(memory=state.memory.insert(state, children, informs))
    if problem.stochastic:
        state, children = _smooth_objectives(problem, state, children)
    survivors = engine.survive(problem, options, state, engine.merge(children, state))
    new = engine.next_generation(problem, options, state, children, survivors)
    if problem.space.has_continuous:
        return new
    return new._replace(status=jnp.where(none_new, np.int32(Status.CONVERGED), new.status))


def _add_outside_trials(space: Space, state: State[Observations], trials: Members) -> Observations:
    """Add the prior trials that lie outside the search space, but near enough to inform the models.

    A constraint that is not known there becomes -inf, which the models skip.
    """
    low, high, z = (jnp.asarray(space.encode(a)) for a in (space.lb, space.ub, trials.x))
    near = ((z >= (2 * low - high)[None]) & (z <= (2 * high - low)[None])).all(1)
    ineq, eq = (
        jnp.where(jnp.isnan(own), -np.inf, own)
        if own.shape[1] == like.shape[1]
        else jnp.full((len(z), like.shape[1]), -np.inf, z.dtype)
        for own, like in zip(trials[2:], (state.ineq, state.eq), strict=True)
    )
    new = trials._replace(ineq=ineq, eq=eq)
    return state.memory.insert(state, new, near & (state.generation < 0))


def _smooth_objectives(problem: Problem, state: State, children: Members) -> tuple[State, Members]:
    """Replace noisy objectives by the models' means, so that luck chooses no survivor."""
    fitted, archive = models.fit_models(problem, state, state.memory), state.archive
    assert archive is not None

    def predict_objectives(part: Members | State | Archive) -> Objectives:
        f = fitted.unwarp_objectives(fitted.predict(problem.space, part.x)[0].f)
        return jnp.where(
            jnp.isfinite(part.f), f * problem.space.make_signs(f.shape[1])[None], part.f
        )

    # Their old ranks no longer hold.
    archive = archive._replace(f=predict_objectives(archive), rank=jnp.ones_like(archive.rank))
    state = state._replace(
        f=predict_objectives(state), rank=jnp.ones_like(state.rank), archive=archive
    )
    return state, children._replace(f=predict_objectives(children))


SURROGATE = Rules(
    "surrogate",
    ("archive_size", "initial_scores", "asynchronous"),
    _propose,
    _accept,
    configure=_configure,
    memory=lambda problem, options: Observations.make_empty(problem),
    parents=lambda problem, options, state, key: jnp.full((options.batch, 2), -1, np.int32),
    repaired=True,
    sizing=_choose_sizes,
)
