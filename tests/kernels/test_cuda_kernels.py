"""The CUDA source, emulated on the CPU, against the JAX form that defines it."""

import shutil

import emulator
import numpy as np
import pytest
from kit import cuda_pools, pools
from kit.cuda_pools import CASES
from support import brute_rank

from moga_jax.kernels import breeding, stop
from moga_jax.kernels.cuda import source
from moga_jax.kernels.survival import truncation

pytestmark = pytest.mark.skipif(not emulator.is_available(), reason="it needs g++ and Linux")
THREAD_SANITIZER = "-DTHREADS", "-g1", "-fsanitize=thread"
ADDRESS_SANITIZER = "-DTHREADS", "-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"


def assert_as_defined(case, seeds, *flags, **where):
    calls = [case.draw(seed) for seed in seeds]
    with case.precision():
        found = emulator.run_alone(case.kernel, calls, *flags, **where)
    for call, results in zip(calls, found, strict=True):
        case.compare(case.define(call), results)


def marked(names):
    quick = "survive, a curve", "breed", "check_convergence", "commit"
    return [pytest.param(name, marks=[pytest.mark.slow] * (name not in quick)) for name in names]


@pytest.mark.parametrize("name", marked(CASES))
def test_a_kernel_gives_what_defines_it(name):
    assert_as_defined(CASES[name], range(20 if "largest" in name else 100))


@pytest.mark.slow
@pytest.mark.parametrize("flags", [THREAD_SANITIZER, ADDRESS_SANITIZER], ids=["races", "memory"])
@pytest.mark.parametrize(
    "name",
    [
        *("survive, a curve", "survive, nearest", "survive, boxes", "survive, ties"),
        *("breed", "check_convergence", "count_evaluations", "record_history", "commit"),
    ],
)
def test_the_sanitizers_find_nothing(name, flags):
    assert_as_defined(CASES[name], range(30 if name == "check_convergence" else 6), *flags)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [(), THREAD_SANITIZER], ids=["fibres", "threads"])
def test_a_missing_barrier_is_caught(tmp_path, flags):
    folder = shutil.copytree(source.INCLUDE_PATH[0], tmp_path / "cuda")
    before, _, after = (folder / "survive.cuh").read_text().rpartition("__syncthreads();")
    (folder / "survive.cuh").write_text(before + after)
    with pytest.raises((RuntimeError, AssertionError), match="data race" if flags else None):
        include = folder, *source.INCLUDE_PATH[1:]
        assert_as_defined(CASES["survive, a curve"], range(3), *flags, include=include)


@pytest.mark.slow
@pytest.mark.parametrize(("objectives", "by_volume"), [(2, False), (3, True), (4, False)])
def test_any_numbers_give_distinct_survivors_with_true_ranks(objectives, by_volume):
    def draw(seed):
        rng = np.random.default_rng(seed)
        odd = [np.nan, np.inf, -np.inf, 0, -0.0, 1, 3e38, -3e38, 1e-44]
        f, violation = np.float32(pools.sphere(seed, 41, objectives)), np.zeros(41, np.float32)
        f, violation = (pools.spoilt(rng, a, rng.random() ** 3, odd) for a in (f, violation))
        criteria = truncation.Criteria(
            f, abs(violation), fraction=rng.choice(np.float32([1, 0.5, 1e-9]))
        )
        return pools.call(criteria, (), size=20, iterative=True, by_volume=by_volume)

    calls = [*map(draw, range(200))]
    for call, chosen in zip(calls, emulator.run_alone(truncation.survive, calls), strict=True):
        assert len(set(chosen.rows) & set(range(41))) == 20 and not np.isnan(chosen.distance).any()
        np.testing.assert_array_equal(chosen.rank, brute_rank(*call.arrays[0][:2])[chosen.rows])


def test_what_does_not_fit_a_block_has_no_cuda_form():
    def fits(kernel, call):
        return kernel.write_cuda(*call.arrays, **call.settings) is not None

    def pool(**shape):
        return pools.pool(0, np.float32, **shape)

    assert fits(truncation.survive, pool(count=512, objectives=12))
    assert not fits(truncation.survive, pool(count=513))
    assert not fits(truncation.survive, pool(count=512, objectives=13))
    assert not fits(truncation.survive, pool(objectives=17))
    assert fits(breeding.breed, cuda_pools.parents(0, np.float32, size=2, n_var=100_000))
    assert not fits(breeding.breed, cuda_pools.parents(0, np.float32, size=513))
    assert not fits(stop._check_convergence, pools.stalls(0, np.float32, size=513))
