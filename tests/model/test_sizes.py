"""Every size has a limit, and what is past it is refused before any work."""

import itertools
import sys

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from support import ROOT, SMALL, line, on_host, output, python, two_bowls

import moga_jax as moga
from moga_jax.model import limits

FEW = {"crossover_index": range(1000), "mutation_index": range(1000)}
PAST = {
    "objectives": lambda: moga.minimize(
        two_bowls().replace(fun=lambda x, _: x[0] * jnp.ones(10_000))
    ),
    "host objectives": lambda: moga.minimize(on_host(lambda x: [0.0] * 10_000), SMALL),
    "directions": lambda: moga.Options(reference_directions=np.broadcast_to(1.0, (2 * 10**7, 3))),
    "starting points": lambda: moga.Options(initial_population=np.broadcast_to(1.0, (10**9, 3))),
    "settings": lambda: moga.sweep(two_bowls(), penalty=range(1000), **FEW),
    "one axis": lambda: moga.sweep(two_bowls(), penalty=range(10**30)),
    "endless axis": lambda: moga.sweep(two_bowls(), penalty=itertools.count()),
    "endless problems": lambda: moga.minimize_batch(itertools.repeat(two_bowls())),
    "typed": lambda: moga.Integer(0, 1, shape=10**8),
    "typed together": lambda: moga.Problem(line, variables=[moga.Integer(0, 1, shape=10**7)] * 2),
    "named": lambda: moga.Problem(line, variables={"a": np.broadcast_to(0.0, 10**8)}),
    "integers": lambda: moga.Problem(line, n_var=10**8, integers=range(10**8)),
    "permutation": lambda: moga.minimize(moga.Problem(line, variables=moga.Permutation(10**5))),
    "categories": lambda: moga.Categorical(range(10**9)),
    "islands": lambda: moga.Options(population_size=100_001, subpopulations=50_000),
    "workers": lambda: on_host(line, parallel=10**6),
    "true front": lambda: moga.problems.true_front("zdt1", 10**9),
    "test problem": lambda: moga.problems.dtlz2(10**6),
}
TOO_LARGE = {
    "sparse rows": lambda: moga.Problem(line, n_var=10**6, A=scipy.sparse.eye(10**6), b=0),
    "bounds": lambda: moga.Problem(line, lb=range(10**12)),
    "runs": lambda: moga.sweep(two_bowls(), seeds=range(10**9), crossover_index=range(1000)),
}


@pytest.mark.parametrize("case", PAST)
def test_a_size_past_its_limit(case):
    with pytest.raises(ValueError, match=r"(the limit is|at most) [\d,]+"):
        PAST[case]()


@pytest.mark.parametrize("case", TOO_LARGE)
def test_a_size_past_the_memory(case):
    with pytest.raises(ValueError, match="GB of memory, but there is"):
        TOO_LARGE[case]()


def test_the_manual_states_every_limit():
    manual = (ROOT / "docs/scaling.md").read_text()
    assert not [
        n for n, v in vars(limits).items() if n.isupper() and n != "T" and f"{v:,}" not in manual
    ]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the cap")
def test_a_cap_on_the_address_space_counts():
    code = """
import resource, psutil
assert len(moga.minimize(two_bowls(), SMALL).f) == 20
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 4 * 10**9, -1))
large, wide = moga.Options(population_size=10**6), moga.problems.zdt1(300)
directions = moga.Options(population_size=1000, reference_directions=np.ones((10**6, 2)))
for call in (
    lambda: moga.minimize(wide, large),
    lambda: moga.nsga2(wide, large),
    lambda: moga.minimize(wide, directions, algorithm=moga.nsga3),
    lambda: moga.minimize(on_host(line, ineq=lambda x: np.zeros(10**7))),
):
    with pytest.raises(ValueError, match="GB of memory, but there is [34]"):
        call()
print(len(moga.minimize(two_bowls(), SMALL).f))
"""
    assert output(python(code)) == "20\n"
