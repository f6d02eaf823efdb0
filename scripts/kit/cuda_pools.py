"""Hard arguments for the CUDA kernels, from the smallest that fit a block to the largest."""

import functools
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import chex
import jax
import numpy as np
from kit import pools
from kit.cases import on_the_cpu
from kit.pools import call, spoilt

from moga_jax.kernels import breeding, counts, native, stop
from moga_jax.kernels.commit import commit
from moga_jax.kernels.survival import truncation

SINGLE, DOUBLE = np.float32, np.float64


class Case(NamedTuple):
    kernel: native.Kernel
    make: Callable  # from a seed and a dtype to a call
    dtype: type = SINGLE
    compare: Callable = pools.assert_close

    def draw(self, seed):
        return self.make(seed, self.dtype)

    def precision(self):
        return jax.enable_x64(self.dtype == DOUBLE)

    def define(self, call):
        """The results on the CPU, with the JAX form of every kernel that the definition calls."""
        with (
            mock.patch.object(native, "get_instructions", lambda: None),
            on_the_cpu(),
            self.precision(),
        ):
            return jax.device_get(_compile(self.kernel, **call.settings)(*call.arrays))


@functools.cache
def _compile(kernel, **settings):
    return jax.jit(functools.partial(kernel.definition, **settings))


def parents(seed, dtype, size=31, n_var=7, has_range=False):
    """Variables that are open, fixed, far too wide, on a bound or the same in all members."""
    rng = np.random.default_rng(seed)
    bounds = [(-1, 1), (-1, 1), (-1e7, 1e7), (-np.inf, 1), (-1, np.inf), (-np.inf, np.inf), (1, 1)]
    lb, ub = dtype(rng.choice(bounds, n_var)).T
    x = rng.uniform(-1.2, 1.2, (size, n_var)) * rng.choice([1, 1, 1, 0], n_var)
    distance = spoilt(rng, dtype(rng.integers(0, 9, size)), 0.1, [np.inf])
    rank, generation = rng.integers(1, 3, size, np.int32), np.int32(rng.integers(-1, 80))
    population = breeding.Population(dtype(x).clip(lb, ub), rank, distance, generation)
    rates = (
        breeding.Rates(*dtype([rng.choice([0.1, 0.9, 1]), rng.choice([0, 3, 20])])) for _ in "cm"
    )
    initial_range = dtype([[-0.5] * n_var, [2] * n_var]) if has_range else None
    return call(np.uint32([seed, 1]), population, lb, ub, initial_range, *rates)


def assert_same_children(defined, found):
    """A child is a sum, whose rounding goes by the size of its terms."""
    size = np.maximum(np.abs(defined).max(0), 1)
    np.testing.assert_allclose(found / size, defined / size, 0, 500 * np.finfo(found.dtype).eps)


def on_a_grid(seed, dtype, objectives):
    """A pool without constraints in which much is tied or infinite, with a table of many rows."""
    rng = np.random.default_rng(seed)
    f = np.round(pools.sphere(seed, 90, objectives) * rng.choice([4, 32])).astype(dtype)
    f = spoilt(rng, f, rng.choice([0, 0.02, 0.3]), [np.nan, np.inf, -np.inf, -0.0])
    criteria = truncation.Criteria(f, fraction=dtype(rng.choice([1, 0.35])))
    tables = rng.random((90, 500)).astype(dtype), f[:, :0]
    return call(criteria, tables, size=70, iterative=False, by_volume=False)


def states(seed, dtype):
    """Arrays of several types, of which one needs two blocks."""
    rng = np.random.default_rng(seed)
    kinds = [((200, 200), dtype), ((3, 7), dtype), ((), np.int32), ((5,), bool), ((3,), np.int16)]
    old, new = (
        [np.asarray(rng.integers(0, 9, shape), kind) for shape, kind in kinds] for _ in "on"
    )
    return call(old, new, np.bool_(seed % 2))


def _survival(dtype, count, objectives, *more, by_volume=False):
    make = functools.partial(
        pools.pool, objectives=objectives, by_volume=by_volume, more=more, count=count
    )
    return Case(truncation.survive, make, dtype, pools.assert_same_survivors)


def _breeding(dtype, **shape):
    return Case(breeding.breed, functools.partial(parents, **shape), dtype, assert_same_children)


CASES = {
    "survive, a curve": _survival(SINGLE, 200, 2, "old_ranks"),
    "survive, nearest": _survival(SINGLE, 200, 3, "old_ranks"),
    "survive, areas": _survival(DOUBLE, 61, 2, "old_ranks", by_volume=True),
    "survive, boxes": _survival(SINGLE, 128, 3, "old_ranks", by_volume=True),
    "survive, one objective": _survival(SINGLE, 61, 1, "old_ranks"),
    "survive, the smallest": _survival(SINGLE, 4, 2, "old_ranks"),
    "survive, the largest": _survival(DOUBLE, 512, 10, "old_ranks"),
    "survive, variables": _survival(SINGLE, 61, 2, "space"),
    "survive, own crowding": _survival(DOUBLE, 61, 3, "measured"),
    "survive, ties": Case(
        truncation.survive,
        functools.partial(on_a_grid, objectives=2),
        SINGLE,
        pools.assert_same_survivors,
    ),
    "breed": _breeding(SINGLE),
    "breed, the smallest": _breeding(SINGLE, size=2, n_var=1),
    "breed, the largest": _breeding(DOUBLE, size=512, n_var=131, has_range=True),
    "check_convergence": Case(stop._check_convergence, functools.partial(pools.stalls, size=70)),
    "check_convergence, the largest": Case(
        stop._check_convergence, functools.partial(pools.stalls, size=512), DOUBLE
    ),
    "count_evaluations": Case(counts.count_evaluations, pools.failures),
    "record_history": Case(counts.record_history, pools.history),
    "commit": Case(commit, states, SINGLE, chex.assert_trees_all_equal),
}
# Each group is one part of the kit.
GROUPS = {
    "survival": [*CASES][:4],
    "hard survival": [name for name in [*CASES][4:] if name.startswith("survive")],
    "breeding": [name for name in CASES if name.startswith("breed")],
    "stop": [name for name in CASES if not name.startswith(("survive", "breed"))],
}
