"""Operators that make the first population."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.backend import Key, PerVariable, Points, Scalar
from moga_jax.kernels import prng
from moga_jax.operators.hosted import repeat_while


def uniform_creation(key: Key, count: int, low: PerVariable, high: PerVariable) -> Points:
    """Draw `count` points uniformly between the vectors `low` and `high`."""
    low, high = jnp.asarray(low)[None], jnp.asarray(high)[None]
    return low + prng.draw_uniform(key, (count, low.size), low.dtype) * (high - low)


def sobol_creation(key: Key, count: int, low: PerVariable, high: PerVariable) -> Points:
    """Draw Sobol points, which fill the box more evenly than chance, under a random digital
    shift."""
    from scipy.stats import qmc  # a second that most problems never need

    low, high = jnp.asarray(low)[None], jnp.asarray(high)[None]
    if low.size > qmc.Sobol.MAXDIM:
        raise ValueError(
            f"Sobol points have at most {qmc.Sobol.MAXDIM:,} variables, not {low.size:,}. "
            "Use uniform_creation, which is gacreationuniform in gamultiobj."
        )
    points = qmc.Sobol(low.size, scramble=False).random_base2((count - 1).bit_length())[:count]
    bits = (points * 2.0**32).astype(np.uint32) ^ prng.generate_bits(key, low.size)[None]
    return low + prng.to_uniform(bits, low.dtype) * (high - low)


def feasible_creation(
    key: Key,
    count: int,
    low: PerVariable,
    high: PerVariable,
    repair: Callable[..., Array],
    anchors: Points | None = None,
) -> Points:
    """Draw points that meet the linear constraints: half on their boundary, and half inside.

    Repairing uniform points puts them on the boundary. The others lie between one of those and
    another, or one of the `anchors`, which are corners of the region.
    """
    uniform_key, repair_key, mix_key, mate_key = prng.derive_streams(key, 4)
    x = repair(repair_key, uniform_creation(uniform_key, count, low, high))
    pool = x if anchors is None else jnp.concatenate([x, jnp.clip(anchors, low[None], high[None])])
    mates = pool[prng.to_integers(prng.generate_bits(mate_key, count), len(pool))]
    share = prng.draw_uniform(mix_key, (count, 1), x.dtype)
    return jnp.where(np.arange(count)[:, None] % 2 == 1, x + share * (mates - x), x)


def nonlinear_feasible_creation(
    key: Key,
    count: int,
    low: PerVariable,
    high: PerVariable,
    repair: Callable[..., Array],
    violation: Callable[[Array], Array],
    anchors: Points | None = None,
    *,
    rounds: Scalar = 200,
) -> Points:
    """Draw points that meet the linear constraints, and lower their violation by a local search.

    It takes up to 200 rounds, whose calls are not counted as evaluations.
    The search is a (1+1) evolution strategy. It needs no gradient, and unlike finite differences
    it shows the constraint functions only points that meet the bounds, integers and linear rows.
    """
    start_key, first_key, search_key = prng.derive_streams(key, 3)
    x = repair(first_key, feasible_creation(start_key, count, low, high, repair, anchors))

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """Try a random step from each infeasible point, and keep it if the violation is no
        worse."""
        x, score, step, done = carry
        move_key, repair_key = prng.derive_streams(prng.fold_in(search_key, done), 2)
        move = step[:, None] * (high - low)[None] * prng.draw_normal(move_key, x.shape, x.dtype)
        trial = repair(repair_key, jnp.where(score[:, None] > 0, x + move, x))
        trial_score = violation(trial)
        better = (trial_score <= score) & (score > 0)
        step = jnp.minimum(step * jnp.where(better, 1.6, 0.8), 0.5)
        return (
            jnp.where(better[:, None], trial, x),
            jnp.where(better, trial_score, score),
            step,
            done + 1,
        )

    def is_unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[1] > 0).any() & (carry[3] < rounds)

    carry: tuple[Array, ...] = (x, violation(x), jnp.full(count, 0.1, x.dtype), jnp.int32(0))
    return repeat_while(is_unfinished, improve, carry)[0]


def create_around(
    key: Key,
    count: int,
    low: PerVariable,
    high: PerVariable,
    *,
    centres: Points,
    reach: PerVariable,
    redrawn: PerVariable,
) -> Points:
    """Draw points around the `centres`, at a hundredth of `reach` to all of it.

    The reach is at most half of the range. A variable flagged in `redrawn` has no distances, so it
    is drawn anew, with a probability equal to that fraction.
    """
    step_key, size_key, uniform_key, chance_key = prng.derive_streams(key, 4)
    x, shape = centres[np.arange(count) % len(centres)], (count, len(low))
    size = 0.01 ** prng.draw_uniform(size_key, (count, 1), x.dtype)
    step = (
        size
        * jnp.minimum(reach, (high - low) / 2)[None]
        * prng.draw_normal(step_key, shape, x.dtype)
    )
    is_redrawn = prng.draw_uniform(chance_key, shape, x.dtype) < size
    return jnp.where(
        redrawn[None],
        jnp.where(is_redrawn, uniform_creation(uniform_key, count, low, high), x),
        x + step,
    )
