import collections

import jax
import numpy as np
import pytest
from support import SMALL, compilations, output, python

import moga_jax as moga
from moga_jax.backend import program_cache

KEY = jax.random.key(0)


def test_numbers_never_recompile_and_changed_variables_do():
    traces, scale = [], np.ones(2, np.float32)

    def fun(x, centre):
        traces.append(1)
        return scale[0] * (x**2).sum(), ((x - centre) ** 2).sum()

    def solve(i):
        problem = moga.Problem(fun, n_var=2, lb=-2 - i, ub=2.5 + i, args=np.full(2, 1 + i / 10))
        options = SMALL.replace(
            max_generations=None if i % 5 == 1 else 5 + i,
            max_stall_generations=None if i % 2 else 10 + 50 * i,
            max_evaluations=None if i % 3 else 10_000,
            pareto_fraction=1 if i % 2 else 0.3 + i / 50,
            mutation_rate=None if i % 2 else 0.1,
            constraint_tolerance=None if i % 2 else 0.1,
            max_time=None if i % 2 else 1000,
            crossover_index=5 + i,
        )
        return moga.minimize_batch(problem, options, seeds=range(i, 2 * i + 1))[0]

    solve(0)
    traces.clear()
    with compilations() as compiled:
        for i in range(1, 20):
            solve(i)
    assert not compiled and len(traces) == 19

    scale[0] = 0
    assert not solve(0).f[:, 0].any()


def test_the_same_function_written_again_does_not_compile():
    def solve():
        table = np.arange(1000, dtype=np.float32)
        problem = moga.Problem(lambda x: jax.nn.relu(x) * table[1:3], n_var=2, lb=0, ub=1)
        options = SMALL.replace(max_generations=1, mutation=lambda key, x: x * table[1])
        moga.minimize(problem, options)
        moga.nsga2(problem, options).init(KEY)

    solve()
    with compilations() as compiled:
        solve()
    assert not compiled


def test_old_programs_are_let_go(monkeypatch):
    monkeypatch.setattr(program_cache, "_cache", collections.OrderedDict())
    monkeypatch.setattr(program_cache, "_CACHE_SIZE", 3)
    for n in range(6):
        assert program_cache.Program(lambda x, n=n: x + n)(1) == 1 + n
    assert len(program_cache._cache) == 3


CACHED = """
import collections
events = collections.Counter()
jax.monitoring.register_event_listener(lambda name, **_: events.update([name.rpartition("/")[2]]))
jnp.zeros(3)  # the switch works after JAX has compiled something, too
moga.use_compilation_cache(sys.argv[1])
x = moga.minimize(two_bowls(), SMALL).x
print(events["cache_hits"], events["cache_misses"], x.tobytes().hex())
"""


@pytest.mark.slow
def test_a_second_process_hits_the_compilation_cache(tmp_path):
    settings = {"JAX_COMPILATION_CACHE_DIR": "", "MOGA_JAX_CACHE": "off"}
    first, second = (output(python(CACHED, tmp_path, **settings)).split() for _ in range(2))
    assert int(first[1]) >= 2 and second == [first[1], "0", first[2]]


NAMED = """
import collections, warnings
events = collections.Counter()
jax.monitoring.register_event_listener(lambda name, **_: events.update([name.rpartition("/")[2]]))
before = dict(jax.config.values)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    x = moga.minimize(two_bowls(), SMALL).x
complaints = sum("MOGA_JAX_CACHE" in str(warning.message) for warning in caught)
print(events["cache_hits"] > 0, before == jax.config.values, complaints, x.tobytes().hex())
"""


@pytest.mark.slow(older_jax=True)
def test_a_later_process_uses_the_cache_that_the_environment_names(tmp_path):
    def run(value):
        settings = {"JAX_COMPILATION_CACHE_DIR": "", "MOGA_JAX_CACHE": str(value)}
        return output(python(NAMED, **settings)).split()

    *first, x = run(tmp_path)
    assert first == ["False", "False", "0"] and run(tmp_path) == ["True", "False", "0", x]
    assert run("off") == ["False", "True", "0", x]
    (folder,) = tmp_path.iterdir()
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)  # it holds machine code
    assert run(tmp_path) == ["False", "True", "1", x]
