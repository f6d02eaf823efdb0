import moocore
import numpy as np
import pytest
from support import NATIVE_FORMS, in_form

import moga_jax as moga
from moga_jax.algorithms.adaptive.rules import UNSCREENED
from moga_jax.kernels import screening


def bowls(x):
    return np.c_[(x**2).sum(1), ((x - 1) ** 2).sum(1)]


def chosen(form, x, f, ineq, tried):
    rank = np.where(moocore.is_nondominated(np.nan_to_num(f, nan=1e38, posinf=1e38)), 1, 2).astype(
        np.int32
    )
    arrays = (np.float32(a) for a in (x, f, ineq))
    return in_form(screening.screen_candidates, form, rows=50)(*arrays, rank, np.float32(tried))


@pytest.mark.parametrize("penalty", [0, 1e30, np.inf])
@pytest.mark.parametrize(
    "form", [pytest.param("matrix", marks=pytest.mark.slow), *NATIVE_FORMS[-1:]]
)
def test_it_prefers_the_better_point_and_the_feasible_one(form, penalty):
    rng = np.random.default_rng(0)
    x, good = rng.uniform(-1, 2, (80, 3)), rng.uniform(0.3, 0.7, (50, 1)) * np.ones(3)
    f = bowls(x)
    f[x[:, 2] > 1.8] += penalty
    f[0] = np.nan
    tried = np.r_[good + np.array([0.7, -0.7, 0]), good]
    assert (chosen(form, x, f, np.zeros((80, 0)), tried) == 1).all()
    assert (chosen(form, x, f, x[:, 1:2] - x[:, :1] + 0.7, tried) == 0).all()


@pytest.mark.slow
def test_it_speeds_up_the_start():
    problem = moga.Problem(lambda x: ((x**2).sum(), ((x - 1) ** 2).sum()), n_var=10, lb=-5, ub=5)
    options = moga.Options(population_size=30, max_evaluations=600)

    def distance(algorithm):
        runs = moga.minimize_batch(problem, options, seeds=range(10), algorithm=algorithm)
        return np.median([np.median(np.sqrt(run.f).sum(1)) - 10**0.5 for run in runs])

    assert (
        distance(moga.adaptive)
        < distance(lambda *given: moga.engine.assemble(UNSCREENED, *given)) / 2
    )


@pytest.mark.slow
def test_a_host_mutation_is_screened_too():
    @moga.operators.on_host
    def nudge(rng, x):
        return x + 0.1 * rng.normal(size=x.shape)

    options = moga.Options(population_size=100, max_generations=3, mutation=nudge)
    result = moga.minimize(moga.problems.zdt1(), options, algorithm=moga.adaptive)
    assert result.evaluations == 400 and len(result.x)
