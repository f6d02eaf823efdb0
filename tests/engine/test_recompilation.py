import dataclasses
import functools
import types

import numpy as np
import pytest
from support import SMALL, compilations, output, python

import moga_jax as moga
from moga_jax.backend import captured
from moga_jax.engine import programs

SHIFT = 0.0


def test_numbers_never_recompile_and_changed_variables_do():
    traces, scale = [], np.ones(2, np.float32)

    def fun(x, centre):
        traces.append(1)
        return SHIFT + scale[0] * (x**2).sum(), ((x - centre) ** 2).sum()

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
    assert len(traces) == 1
    traces.clear()
    with compilations() as compiled:
        for i in range(1, 20):
            solve(i)
    assert not compiled and not traces

    scale[0] = 0
    assert not solve(0).f[:, 0].any()


@dataclasses.dataclass
class Model:
    weight: float = 1.0

    def __call__(self, x):
        return self.weight * x + self.offset()

    def offset(self):
        return SHIFT


def _through_a_helper(x):
    return [Model().offset() + v for v in x]


def _cases():
    model, table, config = Model(), {"a": [1.0]}, types.SimpleNamespace(size=1)
    series = pytest.importorskip("pandas").Series([1.0, 2.0])
    return [
        (model, lambda: setattr(model, "weight", 2.0)),
        (model.__call__, lambda: setattr(model, "weight", 3.0)),
        (lambda x: x * table["a"][0], lambda: table["a"].insert(0, 5.0)),
        (functools.partial(lambda c, x: c.size * x, config), lambda: setattr(config, "size", 2)),
        (lambda x: x * series.values, lambda: series.__setitem__(0, 9.0)),
        (_through_a_helper, lambda: globals().update(SHIFT=SHIFT + 1)),
    ]


@pytest.mark.parametrize(("function", "change"), _cases())
def test_a_change_is_noticed_wherever_it_hides(function, change, monkeypatch):
    monkeypatch.setitem(globals(), "SHIFT", 0.0)
    before = captured.snapshot((function,))
    assert not captured.differences(before, captured.snapshot((function,)))
    change()
    assert captured.differences(before, captured.snapshot((function,)))


def test_programs_of_old_functions_are_let_go():
    for _ in range(2 * programs._MOST_KEPT):
        moga.nsga2(moga.Problem(lambda x: x, n_var=2))
    assert len(programs._kept) == programs._MOST_KEPT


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
