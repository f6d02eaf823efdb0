"""Independent hill climbers for permutations, whose fronts lie in many separate basins.

They start from random permutations once the front has stalled. Each follows a weighted sum of its
own, and gives way only to its own child, so no basin takes over. They are the first rows of the
second population. Its `start` is when they start. Its `progress` is their gain, or until then the
front's.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from moga_jax.algorithms.adaptive.memory import Memory, SecondPopulation
from moga_jax.backend import Array0d, Key, Objectives, PerMember, Points
from moga_jax.constraints.violation import apply_constraint_handling
from moga_jax.engine import Parents
from moga_jax.kernels import prng, scale, stop
from moga_jax.model import Archive, Members, Settings, Space, State
from moga_jax.operators.permutations import permutation_creation

_STALLED = 5e-4  # the front's advance in a generation, as a share of its range


def assign_parents(
    relaxed: SecondPopulation, key: Key, theirs: np.ndarray, parents: Parents
) -> tuple[Parents, PerMember]:
    """Return each child's parents, and whether it is a hill climber's child.

    Each climber has one child, which `theirs` marks. Climbers are the mates of those, and of every
    second child of the front.
    """
    size, has_started, (own, mate) = (
        len(theirs),
        relaxed.start < np.inf,
        parents.by_child(len(theirs)).T,
    )
    own = jnp.where(has_started & theirs, size + np.cumsum(theirs, dtype=np.int32) - 1, own)
    climber = size + prng.to_integers(prng.generate_bits(key, size), int(theirs.sum()))
    mate = jnp.where(has_started & (theirs | (np.arange(size) % 2 == 1)), climber, mate)
    return Parents(own, mate), has_started & theirs


def randomise_at_start(
    space: Space, relaxed: SecondPopulation, generation: Array0d, key: Key, x: Points
) -> Points:
    """Return the children `x`, with random permutations in the generation in which the climbers
    start."""

    def shuffle(x: Points) -> Points:
        """Replace every permutation in the points by a uniformly random one."""
        for start, end in space.permutations:
            drawn = permutation_creation(prng.fold_in(key, start), len(x), space.lb[start:end])
            x = x.at[:, start:end].set(drawn)
        return x

    return lax.cond(relaxed.start == generation.astype(x.dtype), shuffle, lambda x: x, x)


def advance(
    space: Space,
    options: Settings,
    state: State[Memory],
    children: Members,
    survivors: Archive,
) -> tuple[SecondPopulation, Array0d]:
    """Move each hill climber to its child if that is no worse.

    Also tell whether they still gain.
    """
    (count, m), relaxed = children.f.shape, state.memory.relaxed
    now = state.generation.astype(space.dtype)
    old = Members(*(part[:count] for part in relaxed.members))
    (f, violation), (new_f, new_violation) = (
        apply_constraint_handling(space, options, a) for a in (old, children)
    )
    width = scale.compute_robust_ranges(f).compute_width()
    weights = np.random.default_rng(0).dirichlet(np.ones(m), count).astype(f.dtype)
    step = (weights * (f - new_f) / jnp.where(width > 0, width, 1)[None]).sum(1)
    if violation is not None and new_violation is not None:
        step = jnp.where(violation == new_violation, step, 1 - new_violation / violation)
    moves = ((step >= 0) | ~jnp.isfinite(f).all(1) | (relaxed.start >= now))[:, None]
    rows = zip(relaxed.members, children, old, strict=True)
    members = Members(*(whole.at[:count].set(jnp.where(moves, a, b)) for whole, a, b in rows))

    has_started, climbed = (
        relaxed.start < np.inf,
        jnp.where(step > 0, jnp.minimum(step, 1), 0).mean(),
    )
    gain = jnp.fmin(stop.measure_advance(_get_front(space, state), _get_front(space, survivors)), 1)
    # The climbers' progress is about the gain of the last 100 generations, like
    # `advance_tolerance`.
    progress = jnp.where(
        has_started, 0.99 * relaxed.progress + climbed, 0.9 * relaxed.progress + 0.1 * gain
    )
    stalls = ~has_started & (progress < _STALLED)
    start, progress = jnp.where(stalls, now + 1, relaxed.start), jnp.where(stalls, 1, progress)
    return SecondPopulation(members, relaxed.penalty, start, progress), has_started & (
        progress > options.advance_tolerance
    )


def _get_front(space: Space, members: State | Archive) -> Objectives:
    """Return the objectives of the feasible front, signed for minimising, with inf in other
    rows."""
    f, is_on = members.f, (members.rank == 1) & (members.violation == 0)
    return jnp.where(is_on[:, None], f * space.make_signs(f.shape[1])[None], np.inf)
