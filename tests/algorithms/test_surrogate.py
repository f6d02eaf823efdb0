"""`surrogate`. Most tests share one shape of problem, since its proposal is slow to compile."""

import itertools
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg
from support import Recorder, assert_same_run, brute_rank, on_host, output, python

import moga_jax as moga
from moga_jax.algorithms.surrogate import acquisition, gaussian_process

KEY = jax.random.key(0)


def bowls(x):
    """The Pareto set is the segment from (0.2, 0.2) to (0.8, 0.8)."""
    return ((x - 0.2) ** 2).sum(), ((x - 0.8) ** 2).sum()


def share(f):
    """Of the hypervolume of that set."""
    truth = [bowls(np.array([t, t])) for t in np.linspace(0.2, 0.8, 500)]
    return moga.hypervolume(f, [0.8, 0.8]) / moga.hypervolume(truth, [0.8, 0.8])


def run(problem, budget=40, seed=0, checkpoint=None, **settings):
    options = moga.Options(max_evaluations=budget, **settings)
    return moga.minimize(
        problem, options, seed=seed, algorithm=moga.surrogate, checkpoint=checkpoint
    )


def test_a_process_gives_the_textbooks_posterior():
    rng = np.random.default_rng(0)
    x, new = rng.uniform(size=(30, 2)), rng.uniform(size=(9, 2))
    values, used = np.sin(4 * x[:, 0]) + 0.05 * rng.normal(size=30), np.arange(30) % 7 > 0

    def gaps(a, b):
        return (a[:, None] - b[None]) ** 2

    @jax.jit
    def posterior(gaps, values, new_gaps):
        process = gaussian_process.fit(gaps, values, jnp.asarray(used), jnp.bool_(False), True)
        several = jax.tree.map(lambda part: part[None], process)
        return process, process.warp.apply(values), gaussian_process.predict(several, new_gaps)

    with jax.enable_x64():
        process, warped, found = jax.device_get(posterior(gaps(x, x), values, gaps(new, x)))

    def matern(a, b):
        r = np.sqrt(5 * gaps(a, b) @ process.weights)
        return (1 + r + r**2 / 3) * np.exp(-r)

    nugget, across = process.whitener[1, 1] ** -2 - 1, matern(new, x[used])
    solved = linalg.solve(matern(x[used], x[used]) + nugget * np.eye(used.sum()), across.T).T
    np.testing.assert_allclose(
        found[0][:, 0], process.mean + solved @ (warped[used] - process.mean)
    )
    np.testing.assert_allclose(
        found[1][:, 0] ** 2, process.variance * (1 - (solved * across).sum(1))
    )
    assert process.weights[0] > 20 * process.weights[1]  # the second variable does not matter


@pytest.mark.parametrize("m", [2, 4])
def test_the_choice_is_that_of_the_exact_hypervolume(m):
    rng, choose = np.random.default_rng(m), jax.jit(acquisition.choose_batch, static_argnums=3)
    for _ in range(10):
        front, f = (rng.dirichlet(np.ones(m), size).astype(np.float32) for size in (6, 12))
        both, none = np.r_[front, f], np.zeros(12, np.float32)
        reference = both.max(0) + 0.15 * np.ptp(both, axis=0)

        def gain(rows, front=front, f=f, reference=reference):
            volume = moga.hypervolume(np.r_[front, f[list(rows)]], reference)
            return volume - moga.hypervolume(front, reference)

        rows = np.asarray(
            choose(
                KEY, front, acquisition.Predictions(f[None], f, none, none == 0, none), 2, none > 0
            )
        )
        assert gain(rows) > 0.6 * max(map(gain, itertools.combinations(range(12), 2)))


def test_forty_evaluations_give_the_front_of_all_that_was_evaluated():
    fun = Recorder(bowls)
    result = run(on_host(fun))
    assert result.evaluations == len(np.unique(fun.points, axis=0)) == len(fun.seen) == 40
    assert share(result.f) > 0.97
    f = np.array([bowls(x) for x in fun.seen])
    assert sorted(result.f.tolist()) == sorted(f[brute_rank(f) == 1].tolist())
    # The first design has a point in each eighth of each range.
    np.testing.assert_array_equal(np.sort(fun.points[:8] * 8 // 1, 0).T, [range(8)] * 2)


def test_decades_and_penalties_do_not_blind_it():
    def steep(x):
        return (1e12, 1e12) if x[0] > x[1] + 0.3 else np.exp(20 * np.array(bowls(x)))

    assert share(np.log(run(on_host(steep), 60).f) / 20) > 0.8


@pytest.mark.slow(older_jax=True)
def test_it_learns_where_calls_fail():
    def fragile(x):
        return (np.nan, np.nan) if x[0] + x[1] > 1.1 else bowls(x)

    results = [run(on_host(fragile), 60, seed) for seed in range(3)]
    assert np.mean([result.failures for result in results]) < 18  # at random it would be 24
    assert all(result.f[:, 1].min() < 0.16 for result in results)  # 0.125 is the edge


class Stop(Exception):
    pass


@pytest.mark.slow(older_jax=True)
@pytest.mark.parametrize("calls", [3, 20])
def test_no_answer_is_paid_for_twice_and_the_budget_may_grow(tmp_path, calls):
    file, whole = tmp_path / "run.npz", run(on_host(bowls))

    def tired(x):
        if len(fun.seen) > calls and not (tmp_path / "rested").exists():
            raise Stop
        return bowls(x)

    fun = Recorder(tired)
    with pytest.raises(Stop):
        run(on_host(fun), checkpoint=file)
    (tmp_path / "rested").touch()
    fun.seen.clear()
    assert_same_run(run(on_host(fun), checkpoint=file), whole)
    assert len(fun.seen) == 40 - calls + 1  # one call recognises the function
    edited = on_host(lambda x: np.add(bowls(x), np.allclose(x, whole.x[5], atol=1e-4)))
    with pytest.raises(ValueError, match="made for another problem"):
        run(edited, 45, checkpoint=file)
    assert run(on_host(bowls), 45, checkpoint=file).evaluations == 45


@pytest.mark.slow
def test_kill_9_loses_no_answer_of_a_parallel_batch(tmp_path):
    code = """
import threading, time
from concurrent.futures import ThreadPoolExecutor
from moga_jax.storage.checkpoint import read
file = Path(sys.argv[1])
def fun(x, started=[]):
    started.append(x)
    if len(started) == 13 and os.getenv("KILL"):  # the first of a batch, whose other three finish
        while [row["generation"].item() for row in read(file).tables["evaluations"]] != [2] * 3:
            time.sleep(0.05)
        os.kill(os.getpid(), 9)
    return {"a": x[0], "b": 1 - x[0] + x[1]}, {"twice": 2 * x}
problem = on_host(fun, has_aux=True, parallel=ThreadPoolExecutor(4))
options = moga.Options(max_evaluations=20)
result = moga.minimize(problem, options, algorithm=moga.surrogate, checkpoint=sys.argv[1])
np.testing.assert_array_equal(result.aux["twice"], 2 * result.x)
print(result.evaluations, result.generations, len(fun.__defaults__[0]))
"""
    process = python(code, file := tmp_path / "run.npz", KILL="1")
    try:
        assert process.wait(300) == -signal.SIGKILL
    finally:
        process.kill()
        process.stdout.close()
    assert output(python(code, file)).split() == ["20", "3", str(20 - 15 + 1)]


@pytest.mark.slow
def test_a_batch_keeps_every_worker_busy_and_spreads_out():
    together = threading.Barrier(4, timeout=120)

    def fun(x):
        together.wait()
        return bowls(x)

    with ThreadPoolExecutor(4) as pool:
        result = run(on_host(fun, parallel=pool))
    assert (result.evaluations, result.generations) == (40, 8) and share(result.f) > 0.96


@pytest.mark.slow
def test_a_scored_log_takes_the_place_of_the_design():
    log = pd.DataFrame(np.random.default_rng(0).uniform(size=(30, 2)), columns=["a", "b"])
    log[["p", "q"]] = [bowls(x) for x in log.to_numpy()]
    fun = Recorder(lambda v: dict(zip("pq", bowls(np.array([v["a"], v["b"]])), strict=True)))
    problem = moga.Problem(fun, lb={"a": 0, "b": 0}, ub=1, host=True)
    result = run(problem, 8, initial_population=log, initial_scores=log)
    assert result.evaluations == len(fun.seen) == 8
    assert all(abs(v["a"] - v["b"]) < 0.1 for v in fun.seen[1:])  # the first shows the names


@pytest.mark.slow
def test_ask_and_tell_with_a_file_between(tmp_path):
    problem = on_host(bowls)
    ga = moga.surrogate(problem, moga.Options(population_size=3))
    state, sizes = ga.prepare(KEY), []
    for day in range(9):
        x = np.asarray(ga.ask(state, jax.random.key(day)))
        sizes.append(len(x))
        moga.save(tmp_path / "state.npz", ga.tell(state, x, [bowls(row) for row in x]))
        state = moga.load(tmp_path / "state.npz")
    assert sizes == [9] + [3] * 8 and share(moga.result_of(problem, state).f) > 0.95


@pytest.mark.slow
def test_every_type_of_variable_with_constraints():
    variables = {
        "rate": moga.Real(1e-4, 1, log=True),
        "width": moga.Real(0, 4),
        "plies": moga.Integer(1, 6),
        "metal": moga.Categorical({"tin": 1.0, "zinc": 0.0, "lead": 2.0}),
        "order": moga.Permutation(4),
    }

    def simulate(v):
        waste = (np.log10(v["rate"]) + 2) ** 2 + v["metal"] + v["order"].index(2)
        assert v["width"] + v["plies"] <= 8.001
        f = {"cost": v["width"] + waste, "gain": v["width"] * v["plies"] - waste}
        return moga.Scores(f, ineq=1 - v["width"])

    limits = {"A": {"width": 1, "plies": 1}, "b": 8, "maximize": "gain"}
    result = run(moga.Problem(simulate, variables=variables, host=True, **limits), 70)
    table = result.table()
    assert np.mean(table["metal"] == "zinc") > 0.8 and table["width"].min() >= 1
    assert table["cost"].min() < 1.3 and table["gain"].max() > 15


@pytest.mark.slow
def test_it_stops_when_every_point_is_known():
    fun = Recorder(lambda x: (x.sum(), ((x - 3) ** 2).sum()))
    result = run(on_host(fun, ub=4, integers=[0, 1]), 100)
    assert result.evaluations == len(fun.seen) == len(np.unique(fun.points, axis=0)) == 25
    assert result.exitflag == 1


@pytest.mark.slow
def test_a_compiled_function_with_an_equality_and_no_bounds_in_a_sweep():
    problem = moga.Problem(lambda x: x, n_var=2, eq=lambda x: x @ x / 25 - 1)
    study = moga.sweep(problem, seeds=range(2), algorithm=moga.surrogate, max_evaluations=[50, 60])
    for result in study.runs:
        assert result.exitflag == 0 and len(result.x) >= 10 and np.median(result.x.sum(1)) < -5
        np.testing.assert_allclose((result.x**2).sum(1), 25, rtol=1.1e-3)


@pytest.mark.slow
def test_a_noisy_front_is_good_and_resampled():
    problem = on_host(lambda x, rng: bowls(x) + 0.05 * rng.normal(size=2), stochastic=True)
    results = [run(problem, 100, seed) for seed in range(4)]
    truths = [np.array([bowls(x) for x in result.x]) for result in results]
    assert all(result.evaluations == 100 for result in results)
    assert np.mean([*map(share, truths)]) > 0.85
    z = np.concatenate(
        [(r.f - f) / r.standard_errors for r, f in zip(results, truths, strict=True)]
    )
    assert abs(z.mean()) < 0.5 and z.std() < 1.6


@pytest.mark.slow
def test_gamultiobj_runs_it():
    fun, seen = Recorder(bowls), []
    options = moga.optimoptions(Algorithm="surrogate", MaxGenerations=32, Display="iter")
    options.OutputFcn = lambda options, state, flag: seen.append(state.Generation)
    options.Compile = False
    solution = moga.gamultiobj(fun, 2, [], [], [], [], [0, 0], [1, 1], options=options)
    assert solution.output.funccount == len(fun.seen) == 40 and share(solution.fval) > 0.97
    assert seen[-1] == 32


@pytest.mark.parametrize(
    ("n_var", "settings", "message"),
    [
        (2, {"pareto_fraction": 0.5}, "surrogate does not use pareto_fraction"),
        (2, {"population_size": 501}, "501 points at once"),
        (501, {}, "501 variables"),
    ],
)
def test_what_it_cannot_do_is_refused(n_var, settings, message):
    with pytest.raises(ValueError, match=message):
        run(on_host(lambda x: os.abort(), n_var), **settings)


@pytest.mark.slow
def test_several_runs_under_vmap():
    problem = moga.Problem(bowls, n_var=2, lb=0, ub=1)
    ga = moga.surrogate(problem, moga.Options(max_evaluations=40))
    keys = jax.random.split(KEY, 2)
    states = jax.jit(jax.vmap(lambda key: ga.run(ga.prepare(key), key)))(keys)
    assert (states.evaluations == 40).all() and (states.x[0] != states.x[1]).any()
    for f, rank in zip(states.archive.f, states.archive.rank, strict=True):
        assert share(np.asarray(f)[np.asarray(rank) == 1]) > 0.95
