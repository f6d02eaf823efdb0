"""Resampling the front at the end of a noisy run.

Selection favours lucky samples. So the front is chosen first, and then scored by new samples that
took no part in that choice.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Array0d, PerMember, Points, PyTree, RowData, ScoreTable, take
from moga_jax.constraints.violation import apply_constraint_handling
from moga_jax.engine import survival
from moga_jax.evaluation.programs import Programs
from moga_jax.kernels import noise
from moga_jax.kernels.equal import find_first_equal
from moga_jax.kernels.noise import Tally
from moga_jax.kernels.survival.elitism import cap_first_rank
from moga_jax.model import Archive, Members, Scores, Settings, Space, State
from moga_jax.model.state import get_elite
from moga_jax.operators.hosted import repeat_while

# Resampling gets one in `LAST_SHARE` evaluations, in rounds of as many as the elite has points.
LEAST_ROUNDS, MOST_ROUNDS, LAST_SHARE = 3, 50, 10
Score = Callable[[Points, Array], Scores]  # of points, and the number of the first evaluation


def concatenate_scores(members: Members | Scores) -> Array:
    """Return the objectives and the constraints side by side, as (rows, columns)."""
    return jnp.concatenate([members.f, members.ineq, members.eq], 1)


def replace_scores(members: PyTree, values: ScoreTable) -> PyTree:
    """Return members whose objectives and constraints are the (rows, columns) of `values`."""
    f, ineq, eq = jnp.split(values, np.cumsum([members.f.shape[1], members.ineq.shape[1]]), 1)
    return members._replace(f=f, ineq=ineq, eq=eq)


class _Pass(NamedTuple):
    """One of two passes: the first samples every member, and the second the front that it shows."""

    done: Array0d
    elite: Archive
    rows: PerMember  # where each member was in the state
    on_front: Array0d  # how many
    base: ScoreTable
    tally: Tally
    earlier: RowData  # the tally's table of the pass before, which tells more of the variance


def _sample_members(
    score: Score,
    members: Members,
    among: Array0d,
    first: Array0d,
    rounds: Array0d,
    failures: Array0d,
) -> tuple[ScoreTable, Tally]:
    """Evaluate the first `among` members in turn, for so many `rounds` of a population each.

    Return their earlier means, and a tally of the samples' deviations from those.
    """
    size, base = len(members.x), jnp.nan_to_num(concatenate_scores(members), posinf=0, neginf=0)

    def sample_one_round(carry: tuple[Array, Tally]) -> tuple[Array, Tally]:
        done, tally = carry
        rows = (done * size + np.arange(size, dtype=np.int32)) % among
        values = concatenate_scores(score(take(members.x, rows), first + done * size))
        return done + 1, noise.add_samples(tally, rows, base, values, objectives=members.f.shape[1])

    start = rounds * 0, Tally.make_empty(base, failures)
    return base, repeat_while(lambda carry: carry[0] < rounds, sample_one_round, start)[1]


def _choose_front(
    space: Space,
    options: Settings,
    members: Members,
    samples: PerMember,
    table: RowData,
) -> tuple[Archive, PerMember, Array0d]:
    """Sort members by their means so far. Return them, their order, and the size of their front."""
    old, (counts, sums, _) = concatenate_scores(members), noise.split_tally(table)
    weight = samples.astype(old.dtype)[:, None] + counts
    members = replace_scores(
        members, old + jnp.where(jnp.isfinite(old), sums / jnp.maximum(weight, 1), 0)
    )
    # Of two copies, the luckier would be chosen.
    members = members.take(find_first_equal(members.x))
    elite, order = survival.sort_members(space, options, members)
    leading = (elite.rank == 1) & (find_first_equal(elite.x) == lax.iota(np.int32, len(order)))
    count = lax.argmin(jnp.append(leading, False), 0, np.int32)
    if options.archive_size is None:
        count = jnp.minimum(count, cap_first_rank(options.pareto_fraction, len(order)))
    return elite, order, jnp.maximum(count, 1)


def _store_resampled_front(
    space: Space,
    options: Settings,
    state: State,
    elite: Archive,
    rows: PerMember,
    count: Array0d,
    base: ScoreTable,
    tally: Tally,
    earlier: RowData,
) -> State:
    """Put the means, ranks and standard errors from the new samples into the state."""
    assert state.noise is not None
    scored, (counts, sums, _) = (
        lax.iota(np.int32, len(rows)) < count,
        noise.split_tally(tally.table),
    )
    members = Members.of(elite)
    members = replace_scores(
        members, jnp.where(scored[:, None], base + sums / counts, concatenate_scores(members))
    )
    given = (
        *apply_constraint_handling(space, options, members),
        elite.rank,
        count,
        (tally.table, earlier),
    )
    error, rank, order = noise.rank_resampled(*given)
    new = survival.replace_elite(space, options, state, members, rank, elite.distance, order, rows)
    return new._replace(noise=state.noise._replace(error=error[order]))


def resample_front(space: Space, options: Settings, state: State, score: Score) -> State:
    """Return the state with its front scored by new samples, or unchanged if the budget is
    spent."""
    assert state.noise is not None
    members = Members.of(get_elite(state))
    size, spent, taken = len(members.x), state.evaluations, state.noise.samples
    rounds = jnp.clip(spent // ((LAST_SHARE - 1) * size) + 1, LEAST_ROUNDS, MOST_ROUNDS)
    rounds = jnp.minimum(rounds, (options.max_evaluations - spent) // size)
    rounds = jnp.where(rounds < LEAST_ROUNDS, 0, rounds)
    half, jit = rounds // 2, Programs.get_current().jit

    # One loop for both passes, so that the user's function is compiled once.
    def run_one_pass(last: _Pass) -> _Pass:
        """Choose the front by the means so far, and spend this pass's samples on it."""
        samples, members = take(taken[-size:], last.rows), Members.of(last.elite)
        elite, order, count = jit(_choose_front)(space, options, members, samples, last.tally.table)
        first = last.done == 0
        among, share = jnp.where(first, size, count), jnp.where(first, half, rounds - half)
        number = spent + last.done * half * size
        base, tally = _sample_members(
            score, Members.of(elite), among, number, share, last.tally.failures
        )
        earlier = take(last.tally.table, order)
        return _Pass(last.done + 1, elite, take(last.rows, order), count, base, tally, earlier)

    elite = Archive(*(getattr(get_elite(state), name) for name in Archive._fields))
    base, rows = jnp.zeros_like(concatenate_scores(members)), lax.iota(np.int32, size)
    tally = Tally.make_empty(base, jnp.int32(0))
    start = _Pass(jnp.int32(0), elite, rows, jnp.int32(size), base, tally, tally.table)
    end = repeat_while(lambda last: last.done < 2, run_one_pass, start)
    new = jit(_store_resampled_front)(space, options, state, *end[1:])._replace(
        evaluations=spent + rounds * size, failures=state.failures + end.tally.failures
    )
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(rounds > 0, a, b), new, state)
