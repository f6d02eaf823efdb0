"""Kernels under JAX's transformations, what they refuse, and life without them."""

import os
import shutil
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kit.pools import sphere
from support import NATIVE_FORMS, ROOT, brute_rank, in_form, output, python

import moga_jax as moga
from moga_jax.kernels import breeding, build, differential, library
from moga_jax.kernels.survival import fronts, truncation

F = np.float32(sphere(0, 2 * 3 * 40, 2).reshape(2, 3, 40, 2))
SETTINGS = {"size": 15, "iterative": True, "by_volume": False}
WIDEST = NATIVE_FORMS[-1]


def survive(f, fraction, form=WIDEST):
    return in_form(truncation.survive, form, **SETTINGS)(
        truncation.Criteria(f, fraction=fraction), (f,)
    )


def test_nested_maps_with_shared_and_own_arguments():
    f, fractions = F * np.float32(1 + F[..., :1] % 0.01), np.float32([0.2, 1])
    found = jax.vmap(jax.vmap(survive, (1, None)), (None, 0))(f[0].swapaxes(0, 1), fractions)
    both = jax.vmap(jax.vmap(survive, (0, None)))(f, fractions)
    for i, j in np.ndindex(2, 3):
        for mapped, own in ((found, f[0, j]), (both, f[i, j])):
            row = jax.tree.map(lambda a, at=(i, j): a[at], mapped)
            chex.assert_trees_all_equal(row, survive(own, fractions[i]))


def test_a_derivative_passes_to_the_survivors():
    slopes = jax.grad(lambda f: survive(f, np.float32(1)).tables[0].sum())(F[0, 0])
    kept = np.isin(np.arange(40), survive(F[0, 0], np.float32(1)).rows)
    np.testing.assert_array_equal(slopes, np.c_[kept, kept])


def test_only_a_program_for_this_cpu_calls_a_kernel():
    rank, f = in_form(fronts._rank, WIDEST), F[0, 0]
    assert "moga_rank" in rank.lower(f, None).as_text()
    assert "moga_" not in rank.trace(f, None).lower(lowering_platforms=("cuda",)).as_text()
    exported = jax.export.export(rank)(f, None)
    assert "custom_call" not in exported.mlir_module()
    np.testing.assert_array_equal(exported.call(f, None), brute_rank(f))


def test_other_floats_get_the_jax_form():
    x = jnp.full((500, 3), 0.5, jnp.bfloat16)
    moved = moga.operators.polynomial_mutation(jax.random.key(0), x, 0, 1, 1.0, 2.0)
    assert moved.dtype == x.dtype and (moved != x).mean() > 0.8


def raw(name, results, *arrays, **settings):
    settings = {key: np.int64(n) for key, n in ({"runs": 1, "float64": 0} | settings).items()}
    call = jax.ffi.ffi_call(library.get_target(name, WIDEST), results)
    return jax.block_until_ready(call(*arrays, **settings))


RANKS, NOTHING = jax.ShapeDtypeStruct((40,), np.int32), np.zeros(0, np.int8)


@pytest.mark.parametrize(
    ("results", "arrays", "settings", "complaint"),
    [
        (RANKS, (F[0, 0], np.zeros(39, np.float32)), {}, "argument 1 has the wrong shape"),
        (RANKS, (F[0, 0, :, 0], NOTHING), {}, "argument 0 has the wrong shape"),
        (RANKS, (F[0, 0, :30], NOTHING), {}, "result 0 has the wrong shape"),
        (RANKS, (F[0, 0], NOTHING), {"float64": 1}, "argument 0 has the wrong dtype"),
        (RANKS, (F[0], NOTHING), {"runs": 3}, "result 0 has the wrong shape"),
        (RANKS, (F[0, 0, :, :0], NOTHING), {}, "no objective"),
        (RANKS, (F[0, 0],), {}, "too few"),
        (RANKS, (F[0, 0], NOTHING, NOTHING), {}, "too many"),
    ],
)
def test_a_wrong_call_is_refused(results, arrays, settings, complaint):
    with pytest.raises(Exception, match=f"refused its call: .*{complaint}"):
        raw("rank", results, *arrays, **settings)
    np.testing.assert_array_equal(raw("rank", RANKS, F[0, 0], NOTHING), brute_rank(F[0, 0]))


def test_rows_and_sizes_that_are_not_there_are_refused():
    key, x, side = np.uint32([0, 0]), F[0, 0], np.ones(2, np.float32)
    kinds, others = np.full(40, 2, np.int32), np.full((2, 40), 40, np.int32)
    calls = {
        "row is missing": (
            differential.take_differential_steps,
            {},
            key,
            x,
            x,
            kinds,
            kinds,
            others,
            side,
            side,
        ),
        "two members": (breeding.shuffled_tournament, {"count": 4}, key, kinds[:1], side[:1]),
        "does not fit": (
            *(truncation.survive, SETTINGS | {"size": 41}),
            *(truncation.Criteria(x, fraction=side[0]), ()),
        ),
    }
    for complaint, (kernel, settings, *arrays) in calls.items():
        with pytest.raises(Exception, match=complaint):
            jax.block_until_ready(in_form(kernel, WIDEST, **settings)(*arrays))


SHORT_OF_MEMORY = """
import psutil, resource
f = jnp.asarray(np.random.default_rng(0).random((2_000_000, 2), np.float32))
rank = in_form(fronts._rank, NATIVE_FORMS[-1])
before = np.array(rank(f, None))
limits = resource.getrlimit(resource.RLIMIT_AS)
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 24 * 2**20, limits[1]))
try:
    rank(f, None).block_until_ready()
except Exception as error:
    print(error)
resource.setrlimit(resource.RLIMIT_AS, limits)
assert (np.asarray(rank(f, None)) == before).all()
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_kernel_survives_a_failed_allocation():
    settings = {"MALLOC_ARENA_MAX": "1", "MALLOC_MMAP_THRESHOLD_": "65536"}  # keep no spare memory
    assert "ran out of memory. Use a smaller" in output(python(SHORT_OF_MEMORY, **settings))


def test_the_environment():
    found = moga.environment()
    assert found["jax"] == jax.__version__ and found["moga_jax"] == moga.__version__
    assert found["devices"] == [f"cpu: {d.device_kind}" for d in jax.devices()]
    if "MOGA_JAX_KERNELS" not in os.environ:
        assert found["kernels"] == WIDEST and not found["cuda"]


REPORT = """
import warnings, moga_jax as moga
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    ranks = [moga.nondominated_rank([(1, 2), (2, 3), (0, 9)][:n]).tolist() for n in (2, 3)]
assert ranks == [[1, 2], [1, 2, 1]]
print(moga.environment()["kernels"], len(caught), *(warning.message for warning in caught))
"""


def report(folder, setting=""):
    environment = os.environ | {"MOGA_JAX_KERNELS": setting, "PYTHONPATH": str(folder)}
    command = [sys.executable, "-c", REPORT]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    return done.stdout or done.stderr


@pytest.mark.slow
def test_the_switch():
    assert report(ROOT, "off") == "None 0\n" and report(ROOT, "baseline") == "baseline 0\n"
    assert report(ROOT, "avx512") == f"{WIDEST} 0\n"
    assert "MOGA_JAX_KERNELS is 'of'. Leave it unset" in report(ROOT, "of")


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["missing", "damaged", "stale"])
def test_without_a_library_one_warning_names_the_remedy(tmp_path, fault):
    kernels = shutil.copytree(ROOT / "moga_jax", tmp_path / "moga_jax") / "kernels"
    for file in kernels.glob("kernels-*"):
        if fault == "missing":
            file.unlink()
        elif fault == "damaged":
            file.write_bytes(b"not a library")
    if fault == "stale":
        (kernels / "cpp/new.h").write_text("// the sources have moved on")
    text = report(tmp_path)
    assert text.startswith("None 1 ") and "python -m moga_jax.kernels.build" in text


def test_a_compiler_that_fails_leaves_the_libraries_alone(tmp_path):
    (old := tmp_path / "kernels-old.so").touch()
    with pytest.raises(build.BuildError, match="no way"):
        build.build(tmp_path, [sys.executable, "-c", "import sys; sys.exit('no way')"])
    assert list(tmp_path.iterdir()) == [old]


def test_a_wheel_has_a_tag_that_pip_takes():
    systems = "macosx-14.2-arm64", "macosx-10.15-x86_64", "linux-x86_64"
    tags = "macosx_14_0_arm64", "macosx_10_15_x86_64", "linux_x86_64"
    assert [*map(build.make_wheel_tag, systems)] == [f"py3-none-{tag}" for tag in tags]
