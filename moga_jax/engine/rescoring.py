"""Scoring a noisy front afresh. Whatever was selected is flattered by its draws, so the front is
chosen first, and then scored by draws that took no part in that choice."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Objectives, PerMember, Points, PyTree, take, total
from moga_jax.backend.xla import sum_by_group
from moga_jax.constraints.rules import criteria
from moga_jax.engine import survival
from moga_jax.evaluation.programs import Programs
from moga_jax.kernels.equal import first_equal
from moga_jax.kernels.ranking.elitism import first_rank_cap
from moga_jax.kernels.ranking.fronts import rank_of
from moga_jax.model import Archive, Members, Scores, Settings, Space, State
from moga_jax.model.state import elite_of
from moga_jax.operators.hosted import repeat_while

# This gets one in `LAST_SHARE` evaluations, in rounds of as many as the elite has points.
LEAST_ROUNDS, MOST_ROUNDS, LAST_SHARE = 3, 50, 10
_LEAST_FREEDOM = 6  # a variance from fewer draws is too often far too small
_CLEAR = 3  # standard errors, by which a point is better beyond luck
Score = Callable[[Points, Array], Scores]  # of points, and the number of the first evaluation


def values_of(members: Members | Scores) -> Array:
    """Objectives and constraints side by side."""
    return jnp.concatenate([members.f, members.ineq, members.eq], 1)


def with_values(members: PyTree, values: Array) -> PyTree:
    f, ineq, eq = jnp.split(values, np.cumsum([members.f.shape[1], members.ineq.shape[1]]), 1)
    return members._replace(f=f, ineq=ineq, eq=eq)


class _Tally(NamedTuple):
    """For each point: its sound draws, and the sums of their distances from an earlier mean."""

    sound: Array
    sums: Array
    squares: Array
    failures: Array


def _no_draws(base: Array) -> _Tally:
    zeros = jnp.zeros_like(base)
    return _Tally(zeros[:, :1], zeros, zeros, jnp.int32(0))


def _scatter(tally: _Tally) -> Array:
    """The summed squares of each point's draws about their own mean."""
    return jnp.maximum(tally.squares - tally.sums**2 / jnp.maximum(tally.sound, 1), 0)


class _Pass(NamedTuple):
    """The first pass samples every member. The second samples the front that the first shows."""

    done: Array
    elite: Archive
    rows: PerMember  # where each member was in the state
    on_front: Array  # how many
    base: Array
    tally: _Tally
    earlier: _Tally  # that of the pass before, which tells more of the variance


@jax.jit
def _added(tally: _Tally, rows: PerMember, base: Array, scores: Scores) -> _Tally:
    values = values_of(scores)
    sound = ~jnp.isnan(values).any(1, keepdims=True)
    away = jnp.where(sound, values - take(base, rows), 0)
    parts = zip(tally, (sound.astype(away.dtype), away, away**2), strict=False)
    failures = tally.failures + total(jnp.isnan(scores.f).any(1))
    return _Tally._make(
        (*(sums + sum_by_group(new, rows, len(sums)) for sums, new in parts), failures)
    )


def _sampled(
    score: Score, members: Members, among: Array, first: Array, rounds: Array
) -> tuple[Array, _Tally]:
    """Evaluate the first `among` members in turn. The tally is of distances from the first
    answer."""
    size, base = len(members.x), jnp.nan_to_num(values_of(members), posinf=0, neginf=0)

    def one_round(carry: tuple[Array, _Tally]) -> tuple[Array, _Tally]:
        done, tally = carry
        rows = (done * size + np.arange(size, dtype=np.int32)) % among
        scores = score(take(members.x, rows), first + done * size)
        return done + 1, _added(tally, rows, base, scores)

    start = rounds * 0, _no_draws(base)
    return base, repeat_while(lambda carry: carry[0] < rounds, one_round, start)[1]


def _chosen(
    space: Space,
    options: Settings,
    members: Members,
    samples: PerMember,
    base: Array,
    tally: _Tally,
) -> tuple[Archive, PerMember, Array]:
    """The members by their means so far, best first; their order; and how many are on the front."""
    old, weight = values_of(members), samples.astype(base.dtype)[:, None] + tally.sound
    members = with_values(
        members, old + jnp.where(jnp.isfinite(old), tally.sums / jnp.maximum(weight, 1), 0)
    )
    # Of two copies, the luckier would be chosen.
    members = members.take(first_equal(members.x))
    elite, order = survival.in_order(space, options, members)
    leading = (elite.rank == 1) & (first_equal(elite.x) == lax.iota(np.int32, len(order)))
    count = total(jnp.cumsum(~leading, dtype=np.int32) == 0)
    if options.archive_size is None:
        count = jnp.minimum(count, first_rank_cap(options.pareto_fraction, len(order)))
    return elite, order, jnp.maximum(count, 1)


def _concluded(
    space: Space,
    options: Settings,
    state: State,
    elite: Archive,
    rows: PerMember,
    count: Array,
    base: Array,
    tally: _Tally,
    earlier: _Tally,
) -> State:
    assert state.noise is not None
    scored, mean = lax.iota(np.int32, len(rows)) < count, tally.sums / tally.sound
    members = Members.of(elite)
    members = with_values(members, jnp.where(scored[:, None], base + mean, values_of(members)))
    squares = (_scatter(tally) + _scatter(earlier))[:, : elite.f.shape[1]]
    freedom = jnp.maximum(tally.sound[:, 0] - 1, 0) + jnp.maximum(earlier.sound[:, 0] - 1, 0)
    error = _standard_errors(squares, jnp.where(scored, freedom, 0), tally.sound[:, 0])
    error = jnp.where(scored[:, None], error, np.nan)
    f, violation = criteria(space, options, members)
    sound = scored & ~jnp.isnan(f).any(1) & (True if violation is None else violation == 0)
    dropped = sound & ~_compatible(f, error, sound, count)
    rank = rank_of(jnp.where((scored & ~dropped)[:, None], f, np.nan), violation)
    rank = jnp.where(dropped, 2, jnp.where(dropped.any() & (rank > 1), rank + 1, rank))
    rank = jnp.where(scored, rank, elite.rank + jnp.where(scored, rank, 0).max())
    order = jnp.argsort(rank, stable=True)
    new = survival.with_elite(space, options, state, members, rank, elite.distance, order, rows)
    return new._replace(noise=state.noise._replace(error=error[order]))


def rescored(space: Space, options: Settings, state: State, score: Score) -> State:
    """The state with a front that is scored afresh. A state without the budget for that stays."""
    assert state.noise is not None
    members = Members.of(elite_of(state))
    size, spent, taken = len(members.x), state.evaluations, state.noise.samples
    rounds = jnp.clip(spent // ((LAST_SHARE - 1) * size) + 1, LEAST_ROUNDS, MOST_ROUNDS)
    rounds = jnp.minimum(rounds, (options.max_evaluations - spent) // size)
    rounds = jnp.where(rounds < LEAST_ROUNDS, 0, rounds)
    half, jit = rounds // 2, Programs.of_the_call().jit

    # One loop for both passes, so that the user's function is compiled once.
    def one_pass(last: _Pass) -> _Pass:
        samples, members = take(taken[-size:], last.rows), Members.of(last.elite)
        elite, order, count = jit(_chosen)(space, options, members, samples, last.base, last.tally)
        first = last.done == 0
        among, share = jnp.where(first, size, count), jnp.where(first, half, rounds - half)
        base, tally = _sampled(
            score, Members.of(elite), among, spent + last.done * half * size, share
        )
        tally = tally._replace(failures=tally.failures + last.tally.failures)
        earlier = _Tally._make((*(take(part, order) for part in last.tally[:3]), tally.failures))
        return _Pass(last.done + 1, elite, take(last.rows, order), count, base, tally, earlier)

    elite = Archive(*(getattr(elite_of(state), name) for name in Archive._fields))
    base, rows = jnp.zeros_like(values_of(members)), lax.iota(np.int32, size)
    start = _Pass(
        jnp.int32(0), elite, rows, jnp.int32(size), base, _no_draws(base), _no_draws(base)
    )
    end = repeat_while(lambda last: last.done < 2, one_pass, start)
    new = jit(_concluded)(space, options, state, *end[1:])._replace(
        evaluations=spent + rounds * size, failures=state.failures + end.tally.failures
    )
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(rounds > 0, a, b), new, state)


def _standard_errors(squares: Objectives, freedom: PerMember, draws: PerMember) -> Objectives:
    """Of the means of `draws`, from each point's summed `squares` and their degrees of `freedom`.

    Each variance moves toward that of the other points, as far as they seem to share one (after
    Smyth, 2004). The error then grows by what is still unknown, as that of Student's t does.
    """
    freedom, draws = jnp.broadcast_to(freedom[:, None], squares.shape), draws[:, None]
    known, half = (freedom > 0) & (squares > 0) & (squares < np.inf), jnp.maximum(freedom, 1) / 2
    logs = jnp.log(squares / 2) - _digamma(half)
    # In one sum, which compiles sooner than six.
    parts = jnp.stack([jnp.ones_like(logs), logs, logs**2, _trigamma(half), freedom, squares])
    count, *sums = jnp.where(known[None], parts, 0).sum(1, keepdims=True)
    level, second, chance = (total / jnp.maximum(count, 1) for total in sums[:3])
    scatter = (second - level**2) * count / jnp.maximum(count - 1, 1)
    excess, others = jnp.maximum(scatter - chance, 1e-6), jnp.maximum(sums[3] - freedom, 0)
    lent = jnp.minimum(jnp.maximum(2 / excess + 1, _LEAST_FREEDOM - freedom), others)
    # Where the variances differ, their mean would be that of the few largest.
    typical = jnp.exp(level + _digamma(1 / excess + 0.5)) / (1 / excess + 0.5)
    pooled = sums[4] / jnp.maximum(sums[3], 1)
    shared = jnp.where((excess > 0.5) & (freedom >= _LEAST_FREEDOM / 2), typical, pooled)
    total = freedom + lent
    return jnp.sqrt((squares + lent * shared) / jnp.maximum(total - 2, total / 6) / draws)


def _digamma(x: Array) -> Array:
    return jnp.log(x + 1.5 + 1 / (24 * (x + 1.5))) - 1 / x - 1 / (x + 1)


def _trigamma(x: Array) -> Array:
    return 1 / (x + 1.5) + 1 / x**2 + 1 / (x + 1) ** 2


def _compatible(f: Objectives, error: Objectives, among: PerMember, count: Array) -> PerMember:
    """Those of `among` to keep, so that none dominates another. They lie in the first `count` rows,
    which are best first by earlier draws.

    To drop whichever is dominated would keep the lucky, and flatter the front. So where the gap
    may be luck, the later row goes, even if it is the better.
    """

    def meet(i: Array, kept: PerMember) -> PerMember:
        gap, unit = f - f[i][None], jnp.sqrt(error**2 + error[i][None] ** 2)
        signs = jnp.stack([gap > 0, gap < 0, jnp.abs(gap) > _CLEAR * unit])
        above, below, clear = signs.any(2)
        worse, better = above & ~below, below & ~above
        stays = among[i] & ~(kept & (better | (worse & ~clear))).any()
        return jnp.where(lax.iota(np.int32, len(f)) == i, stays, kept & ~(stays & worse))

    return lax.fori_loop(np.int32(0), count, meet, jnp.zeros_like(among))
