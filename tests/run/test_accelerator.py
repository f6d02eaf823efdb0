"""The code for a GPU or TPU, run on the CPU through the whole driver."""

import time

import jax
import numpy as np
import pytest
from benchmarks.accelerator_forms import as_an_accelerator, named_loops, planned_for_an_accelerator
from support import SMALL, assert_same_run, brute_rank, two_bowls

import moga_jax as moga
from moga_jax.engine.task import Task
from moga_jax.evaluation.programs import Programs
from moga_jax.kernels.survival import fronts
from moga_jax.results.runs import Run
from moga_jax.run.driver import devices, groups
from moga_jax.run.driver.clock import Stopwatch

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("algorithm", "name", "most_for_a_matrix"),
    [
        (moga.nsga2, "zdt1", 2048),
        (moga.nsga2, "dtlz2", 0),
        (moga.adaptive, "dtlz2", 2048),
    ],
)
def test_the_same_ranks_and_as_good_fronts(algorithm, name, most_for_a_matrix, monkeypatch):
    monkeypatch.setattr(fronts, "MOST_FOR_A_MATRIX", most_for_a_matrix)
    problem, options = moga.problems.get(name), moga.Options(max_generations=150)
    on_cpu = moga.minimize_batch(problem, options, seeds=range(7), algorithm=algorithm)
    with as_an_accelerator():
        runs = moga.minimize_batch(problem, options, seeds=range(7), algorithm=algorithm)
        # Near DTLZ2's bounds there are gains as small as rounding, which ranks are meant to ignore.
        inner = problem.replace(lb=0.05, ub=0.95)
        early = moga.minimize_batch(
            inner, options.replace(max_generations=1), seeds=range(7), algorithm=algorithm
        )
    for members in (run.population for run in early):
        np.testing.assert_array_equal(members.rank, brute_rank(members.f, members.violation))
    point = 1.1 * moga.problems.true_front(name).max(0)
    here, there = (
        np.median([moga.hypervolume(run.f, point) for run in batch]) for batch in (runs, on_cpu)
    )
    assert here == pytest.approx(there, rel=0.01)


def test_finished_runs_make_room_and_drive_no_loop(monkeypatch):
    monkeypatch.setattr(devices, "choose_vmap_width", lambda task, runs: 4)
    options = SMALL.replace(thinning="iterative", max_stall_generations=None)
    with as_an_accelerator(), named_loops(count=True) as trips:

        def counted(**axes):
            trips.clear()
            runs = moga.sweep(two_bowls(), options, **axes).runs
            jax.effects_barrier()
            return runs, dict(trips)

        (alone,), of_one = counted(seeds=[0])
        with pytest.warns(UserWarning, match="seeds repeats 0"):
            assert of_one == counted(seeds=[0] * 4)[1]
        limits = [30, *range(1, 9)]
        runs, of_all = counted(seeds=[0], max_generations=limits)
    assert [run.generations for run in runs] == limits and of_all["loop_run_batched_chunk"] == 31
    assert_same_run(runs[0], alone)
    for run in runs:
        assert run.evaluations == 20 * len(run.history.spread)
        np.testing.assert_array_equal(
            run.history.spread, alone.history.spread[: run.generations + 1]
        )


def test_a_run_that_stops_before_a_gradient_generation_takes_no_steps():
    options = SMALL.replace(local_search=moga.GradientSearch(interval=10, steps=7, final_steps=0))
    with as_an_accelerator(), named_loops(count=True) as trips:
        moga.sweep(two_bowls(), options, seeds=[0], max_generations=[9, 30])
        jax.effects_barrier()
    assert trips["loop_attain_goal"] == 3 * 7


def test_shared_data_is_on_the_device_once():
    data, programs = np.ones((1000, 250), np.float32), Programs()
    problem = moga.Problem(lambda x, data: x * data.mean(), n_var=2, lb=0, ub=1, args=data)
    with planned_for_an_accelerator():
        tasks = [
            Task.create(problem, SMALL.replace(pareto_fraction=n / 64), moga.nsga2, programs)
            for n in range(1, 65)
        ]
        group = groups.Group(
            [Run(task, np.zeros(2, np.uint32)) for task in tasks],
            devices.choose_placement(tasks[0], 64),
            Stopwatch(),
        )
    assert data.nbytes <= sum(a.nbytes for a in jax.tree.leaves(group._inputs)) < 1.01 * data.nbytes


@pytest.mark.parametrize(("chosen", "used"), [(None, "HIGHEST"), ("high", "HIGH")])
def test_matrix_products_keep_their_digits_unless_the_user_chooses(chosen, used):
    seen = []

    def fun(x):
        seen.append(str(jax.make_jaxpr(lambda: x @ x)()))
        return x @ x, x[0]

    with planned_for_an_accelerator(), jax.default_matmul_precision(chosen):
        problem = moga.Problem(fun, n_var=2, lb=0, ub=1)
        moga.minimize(problem, SMALL.replace(max_generations=0))
        moga.nsga2(problem, SMALL).init(jax.random.key(0))
    assert seen and all(f"(Precision.{used}," in text for text in seen)


def test_a_group_that_is_slow_to_hand_back_still_gets_long_chunks(monkeypatch):
    split, calls = groups.Group._split, []

    def slowly(group, tree):
        calls.append(time.sleep(0.3))
        return split(group, tree)

    monkeypatch.setattr(groups.Group, "_split", slowly)
    with planned_for_an_accelerator():
        runs = moga.minimize_batch(two_bowls(), SMALL, seeds=range(2))
    assert runs[0].generations == 30 and len(calls) < 20  # it would be 62, two for each generation
