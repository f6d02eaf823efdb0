"""The acquisition function: choosing candidates by their expected gain in hypervolume.

A front's hypervolume is the mean, over directions from the reference point, of the m-th power of
how far the front reaches in each (Deng and Zhang, 2019). So its cost is linear in the objectives.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import AnyArray, Key, Objectives, PerMember, PerObjective, RowIndices
from moga_jax.kernels import prng

_DIRECTIONS = 256
_COMPARED = 96  # points of the front, whose ends come first
_MARGIN = 0.15  # from the front's worst values to the reference point, as a share of its range


class Predictions(NamedTuple):
    """What the models predict for each candidate."""

    samples: Array  # (samples, candidates, m) posterior samples of its objectives
    expected: Objectives  # NaN unless it is likely to join the front
    log_chance: PerMember  # that it is feasible
    likely: PerMember  # to be feasible
    uncertainty: PerMember  # the models' uncertainty, which decides if no gain is expected


def _measure_along_directions(z: Objectives, directions: Array) -> Array:
    """Return (..., directions): the volume that each point stands for along each of (m,
    directions)."""
    along = (
        z[..., j, None] / d.reshape((1,) * (z.ndim - 1) + (-1,)) for j, d in enumerate(directions)
    )
    return jnp.maximum(functools.reduce(jnp.minimum, along), 0) ** len(directions)


def _find_useful_extent(f: Objectives) -> tuple[PerObjective, PerObjective]:
    """Return the best and worst values, without points that lose much for next to no gain.

    One of those may lie decades away, and would make all the rest look like one point.
    """
    least = jnp.nanmin(f, 0)
    usual, worse = (jnp.nanquantile(f, 0.7, axis=0) - least)[None, None], f[:, None] - f[None]
    is_outlier = ((worse > -0.03 * usual).all(2) & (worse > usual).any(2)).any(1)
    return least, jnp.nanmax(jnp.where(is_outlier[:, None], np.nan, f), 0)


def choose_batch(
    key: Key, front: Objectives, predictions: Predictions, count: int, pending: AnyArray
) -> RowIndices:
    """Choose `count` candidates greedily, each the best given those before it and those `pending`.

    Rows of `front` that are NaN do not count.
    """
    samples, expected, log_chance, likely, uncertainty = predictions
    least, worst = _find_useful_extent(jnp.concatenate([front[:_COMPARED], expected]))
    width = jnp.where(worst > least, worst - least, samples.max((0, 1)) - least)
    width = jnp.where(width > 0, width, 1)[None]
    reference = worst[None] + _MARGIN * width
    directions = jnp.abs(prng.draw_normal(key, (front.shape[1], _DIRECTIONS), front.dtype)) + 1e-6
    directions /= jnp.sqrt((directions**2).sum(0, keepdims=True))
    reached = _measure_along_directions(
        jnp.nan_to_num((reference - front) / width), directions
    ).max(0)
    # A wild sample must not outweigh all the others.
    z = jnp.minimum(jnp.nan_to_num((reference[None] - samples) / width[None]), 2)
    reach = _measure_along_directions(z, directions)

    def choose_next(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        reached, log_chance = carry
        gain = jnp.maximum(reach - reached[:, None], 0).mean((0, 2))
        row = lax.argmax(jnp.log(gain + 1e-7 * uncertainty + 1e-30) + log_chance, 0, np.int32)
        return (jnp.maximum(reached, reach[:, row]), log_chance.at[row].set(-np.inf)), row

    awaited = jnp.where((pending & likely)[None, :, None], reach, 0).max(1)
    return lax.scan(choose_next, (jnp.maximum(reached[None], awaited), log_chance), length=count)[1]
