"""A value survives every border: a worker, a compiled function and a file."""

import collections
import dataclasses
import datetime
import enum
import json
import math
import os
import pathlib
import threading
import types
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from support import SMALL, on_host, two_bowls

import moga_jax as moga
from moga_jax.evaluation.workers import pool as workers
from moga_jax.evaluation.workers.transport import WorkItem
from moga_jax.model import codec

START = SMALL.replace(max_generations=0)
Pair = collections.namedtuple("Pair", "stress mode")
Mode = enum.Enum("Mode", "BEND SHEAR")


@dataclasses.dataclass(frozen=True)
class Report:
    value: object


def seeded(count):
    return settings(max_examples=count, derandomize=True, deadline=None, database=None)


DTYPES = st.sampled_from(["?", "i1", "u8", "i8", "f2", "f4", "f8", "c8", "c16", "M8[s]", "U3"])
KEYS = st.text(max_size=3) | st.integers() | st.tuples(st.integers(0, 3), st.booleans())
PLAIN = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4)
LEAVES = st.one_of(
    PLAIN,
    st.complex_numbers(),
    st.binary(max_size=4),
    st.fractions(),
    st.dates() | st.datetimes() | st.timedeltas(),
    st.sampled_from([*Mode, pathlib.Path("out/7.vtk"), np.ones(2, jnp.bfloat16), np.float32(0.1)]),
    st.frozensets(st.integers(), max_size=2),
    arrays.arrays(DTYPES, arrays.array_shapes(min_side=0, max_side=3)),
)
VALUES = st.recursive(
    LEAVES,
    lambda inner: st.one_of(
        st.lists(inner, max_size=3),
        st.tuples(inner, inner),
        st.dictionaries(KEYS, inner, max_size=3),
        st.dictionaries(KEYS, inner, max_size=2).map(collections.OrderedDict),
        st.builds(Pair, inner, inner),
        st.builds(Report, inner),
        st.builds(types.SimpleNamespace, a=inner),
    ),
    max_leaves=6,
)


def described(value):
    """Equal only for equal values of equal types."""
    if isinstance(value, np.ndarray):
        cells = [*map(described, value.flat)] if value.dtype == object else repr(value.tolist())
        return value.dtype.name if value.dtype.kind != "U" else "U", value.shape, cells
    if isinstance(value, dict):
        return type(value), {repr(key): described(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return type(value), [*map(described, value)]
    if isinstance(value, Report | types.SimpleNamespace):
        return type(value), described(vars(value))
    return type(value), value if isinstance(value, frozenset | datetime.date) else repr(value)


@seeded(300)
@given(VALUES)
def test_a_value_survives_json(value):
    writer = codec.Encoder(classes=True)
    written = json.loads(json.dumps(writer(value)))
    assert described(codec.from_json(written, writer.examples)) == described(value)
    assert not writer.lost
    codec.from_json(written)


@pytest.mark.slow
def test_a_value_survives_a_worker():
    problem = on_host(list, parallel=1)
    with workers.open_workers() as pool:

        @seeded(100)
        @given(VALUES)
        def check(value):
            item = WorkItem(pool.share_function(problem, lambda item: [item]), [value])
            report = pool.read(problem, item, pool.submit(problem, item))
            assert report.worker[1] != os.getpid()
            assert described(report.outcomes[0][0]) == described(value)

        check()


def assert_resumes_alike(aux, file):
    problem = on_host(lambda x: ((x[0], 1 - x[0]), aux(x)), has_aux=True)
    options = SMALL.replace(max_generations=2, keep_evaluations=True)
    file.unlink(missing_ok=True)
    moga.minimize(problem, options.replace(max_generations=1), checkpoint=file)
    resumed, unbroken = (moga.minimize(problem, options, checkpoint=f) for f in (file, None))
    assert described(resumed.aux) == described(unbroken.aux)
    assert described(resumed.evaluated.table()) == described(unbroken.evaluated.table())
    return resumed


def test_host_aux_after_a_resume(tmp_path):
    def aux(x):
        local = {"spectrum": np.fft.fft(np.resize(x, 6)), "own": x, "jax": jnp.float32(x[0])}
        return {"pair": Pair(x[0], "bend"), "by_node": {3: x[1], 10: 2}} | local

    result = assert_resumes_alike(aux, tmp_path / "run.npz")
    assert result.aux["jax"].dtype == np.float32 and result.aux["spectrum"].dtype.kind == "c"
    np.testing.assert_array_equal(result.aux["pair"].stress, result.x[:, 0])
    np.testing.assert_array_equal(result.aux["by_node"][3], result.x[:, 1])
    moga.save(tmp_path / "result.npz", result)
    for name in ("run.npz", "result.npz"):
        assert described(moga.load(tmp_path / name).table()) == described(result.table())


@pytest.mark.slow
def test_any_aux_survives_a_checkpoint(tmp_path):
    @seeded(40)
    @given(VALUES)
    def check(value):
        assert_resumes_alike(
            lambda x: {"x": np.float32(x[0]), "value": value}, tmp_path / "run.npz"
        )

    check()


def test_aux_that_a_file_cannot_hold_draws_a_warning(tmp_path):
    problem = on_host(lambda x: (x, {"mesh": object()}), has_aux=True)
    with pytest.warns(UserWarning, match="aux holds a object"):
        moga.minimize(problem, START, checkpoint=tmp_path / "run.npz")


@pytest.mark.slow
def test_compiled_aux_of_every_dtype_survives_a_checkpoint(tmp_path):
    kinds = ("bool", "int8", "uint32", "float16", "bfloat16", "complex64")
    problem = two_bowls().replace(
        fun=lambda x, _: (x, {kind: (9 * x).astype(kind) for kind in kinds}), has_aux=True
    )
    moga.minimize(problem, START, checkpoint=tmp_path / "run.npz")
    resumed = moga.minimize(problem, SMALL, checkpoint=tmp_path / "run.npz")
    assert described(resumed.aux) == described(moga.minimize(problem, SMALL).aux)
    assert described(moga.load(tmp_path / "run.npz").aux) == described(resumed.aux)


def seen_and_listed(values, tmp_path):
    """What a host function gets, and what the tables hold, for each category."""
    seen = []
    problem = moga.Problem(
        lambda v: seen.append(v["c"]) or (0, 0),
        variables={"c": moga.Categorical(values)},
        host=True,
    )
    rows = np.resize(np.arange(len(values)), (20, 1))
    result = moga.minimize(problem, START.replace(initial_population=rows, keep_evaluations=True))
    moga.save(tmp_path / "result.npz", result)
    loaded = moga.load(tmp_path / "result.npz")
    return [
        part[: len(values)]
        for part in (seen, *(r.evaluated.table()["c"].tolist() for r in (result, loaded)))
    ]


def test_categories_keep_their_types(tmp_path):
    @seeded(25)
    @given(
        st.lists(
            PLAIN.filter(lambda v: v == v), min_size=1, max_size=5, unique_by=lambda v: (type(v), v)
        )
    )
    def check(values):
        for found in seen_and_listed(values, tmp_path):
            assert described(found) == described(values)

    check()
    for values in ([1, 2.5], [0, False, 1, True], [1, 1.0], [2**63, -1]):
        check.hypothesis.inner_test(values)


def test_a_start_tells_false_from_0():
    problem = moga.Problem(
        lambda v: (0, 0), variables={"c": moga.Categorical([0, False, 1, True])}, host=True
    )
    options = START.replace(
        initial_population=[{"c": True}, {"c": 0}, {"c": False}], keep_evaluations=True
    )
    assert moga.minimize(problem, options).evaluated.x[:3, 0].tolist() == [3, 0, 1]


def test_categories_that_cannot_change_or_be_copied_arrive_as_they_are(tmp_path):
    values = [object(), Report([]), threading.Lock(), math]
    assert [*map(id, seen_and_listed(values, tmp_path)[0])] == [*map(id, values)]


NUMBERS = st.integers(-(2**63), 2**63 - 1) | st.floats(allow_nan=False, allow_subnormal=False)


@seeded(60)
@given(
    st.lists(NUMBERS, min_size=2, max_size=3, unique=True), st.sampled_from(["float32", "float64"])
)
def test_a_compiled_function_gets_a_category_or_the_problem_is_refused(values, dtype):
    try:
        problem = moga.Problem(lambda c: (c, c), variables=moga.Categorical(values), dtype=dtype)
    except ValueError as error:
        assert dtype == "float32" and "float64" in str(error)
        return
    with jax.enable_x64(dtype == "float64"):
        got = jax.jit(problem.unflatten)(np.arange(len(values), dtype=dtype)[:, None]).tolist()
    whole = all(isinstance(value, int) for value in values)
    assert got == (values if whole else pytest.approx(values, rel=1e-6, abs=0))


def test_whole_numbers_past_32_bits():
    def problem(values, **more):
        return moga.Problem(lambda c: (c, -c), variables=moga.Categorical(values), **more)

    assert moga.minimize(problem([900_000_000, 2_400_000_000]), START).f[:, 0].tolist() == [
        9e8,
        2.4e9,
    ]
    with pytest.raises(ValueError, match=r"2400000001.*float64"):
        problem([1, 2_400_000_001])
    with pytest.raises(ValueError, match=r"16777217.*float64"):
        problem([2**24 + 1, 2**31])
    for data in (np.array([1, 1_700_000_000_000]), 1e-60, np.array([1.0, 1e60])):
        with pytest.raises(ValueError, match=r"args\['t'\] holds.*float64"):
            two_bowls().replace(args={"t": data})
    two_bowls().replace(args=np.array([1e-60, 1, np.inf, np.nan]))


@pytest.mark.parametrize("variable", [moga.Real(1e-40, 1e-30, log=True), moga.Real(0, 1e-40)])
def test_values_that_float32_takes_for_0_are_refused(variable):
    with pytest.raises(ValueError, match=r"gain needs.*float64"):
        moga.Problem(lambda v: (0, 0), variables={"gain": variable})
    moga.Problem(lambda v: (0, 0), variables={"gain": variable}, dtype="float64")


def grid_of(low, high, step, dtype):
    problem = moga.Problem(
        lambda v: (v, -v), variables=moga.Real(low, high, step=step), host=True, dtype=dtype
    )
    count = round(float(problem.ub[0] - problem.lb[0]) / step) + 1
    return problem.unflatten(np.linspace(problem.lb, problem.ub, count, dtype=float))


@seeded(200)
@given(
    st.floats(-100, 100),
    st.floats(0.01, 100),
    st.integers(1, 50),
    st.sampled_from(["float32", "float64"]),
)
def test_a_grid_reaches_its_end_and_stays_within_it(low, width, count, dtype):
    values = grid_of(low, low + width, width / count, "float64" if width < 0.1 else dtype)
    assert len(values) == count + 1 and low == values[0] and values[-1] <= low + width
    np.testing.assert_allclose(values, np.linspace(low, low + width, count + 1), atol=1e-12)


@seeded(200)
@given(st.integers(-(10**6), 10**6), st.integers(1, 99), st.integers(1, 30), st.integers(0, 6))
def test_a_grid_of_decimals_gives_decimals(low, step, count, places):
    exact = [float(Fraction(low + i * step, 10**places)) for i in range(count + 1)]
    assert grid_of(exact[0], exact[-1], step / 10**places, "float64").tolist() == exact


@pytest.mark.parametrize(
    ("ends", "count", "dtype"),
    [((0, math.pi, math.pi / 4), 5, "float32"), ((1e9, 1e9 + 5e-4, 1e-4), 6, "float64")],
)
def test_a_run_sees_every_value_of_a_grid(ends, count, dtype):
    low, high, step = ends
    seen = set()
    problem = moga.Problem(
        lambda v: seen.add(v) or (v - low, low - v),
        variables=moga.Real(low, high, step=step),
        host=True,
        dtype=dtype,
    )
    values = moga.minimize(problem, SMALL).variables.tolist()
    assert values == sorted(seen) and (len(seen), min(seen), max(seen)) == (count, low, high)


def test_dates_are_no_numbers_for_a_compiled_function():
    with pytest.raises(TypeError, match="args"):
        two_bowls().replace(args=np.datetime64(datetime.date(2020, 1, 1)))


def test_other_numbers_that_float32_loses():
    with pytest.raises(ValueError, match=r"Objective 1 of fun holds.*float64"):
        moga.minimize(on_host(lambda x: (x[0], 1e-50 * float(x[1])), dtype="float32"), START)
    moga.minimize(on_host(lambda x: (0.0, math.exp(-300 * x[1])), dtype="float32"), START)
    ga = moga.nsga2(on_host(lambda x: x, dtype="float32"), START)
    x = np.random.default_rng(0).random((20, 2))
    with pytest.raises(ValueError, match="Objective 0 of f holds"):
        ga.tell(ga.prepare(jax.random.key(0)), x, 1e-50 * x)
    with pytest.warns(UserWarning, match=r"x\[1\] needs values near 1e-50"):
        two_bowls(lb=[0, 1e-50], ub=[1, 1e-50])
    with pytest.raises(ValueError, match=r"A\[0\] is all 0 in float32"):
        two_bowls(A=[[1e-50, 1e-50]], b=[1e-50])


def test_pandas_in_aux_survives_a_checkpoint(tmp_path):
    def aux(x):
        return {"by part": pd.DataFrame({"stress": x}, index=["hub", "rim"]), "all": pd.Series(x)}

    assert_resumes_alike(aux, tmp_path / "run.npz")
