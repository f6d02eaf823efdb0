"""Each mistake gets an error before any work, which names the argument and the remedy."""

import math
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from support import SMALL, compilations, line, on_host, two_bowls

import moga_jax as moga

ERRORS = (TypeError, ValueError)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lb": [0, 2], "ub": [1, 1]}, r"lb\[1\] = 2.0 is above ub\[1\]"),
        ({"lb": [0, None]}, r"lb\[1\] is None or NaN.*-inf"),
        ({"ub": [np.nan, 1]}, r"ub\[0\] is None or NaN"),
        ({"lb": [0, 0], "ub": [1, 1, 1]}, "ub has 3 entries, but the length of lb is 2"),
        ({"n_var": 3, "lb": [0, 0]}, "lb has 2 entries, but n_var is 3"),
        ({"lb": 0, "ub": 1}, "Pass n_var"),
        ({"lb": [np.inf]}, r"lb\[0\] is inf"),
        ({"lb": [[0, 1], [0, 1]]}, "must be a number or a vector"),
        ({"lb": ["a"]}, "lb must be real numbers"),
        ({"ub": [1e300]}, "too large for float32"),
        ({"lb": [0.1], "ub": [0.1 + 1e-12]}, "float64"),
        ({"n_var": 2.5}, "whole number"),
        ({"n_var": 2, "maximise": [0]}, "Did you mean 'maximize'"),
        ({"n_var": 2, "maximize": [1, 1]}, "use True and False"),
        ({"n_var": 2, "dtype": "float16"}, "dtype"),
        ({"n_var": 2, "ineq": 3}, "ineq must be a function"),
        ({"n_var": 2, "args": 1}, r"called as fun\(x, args\)"),
        ({"n_var": 2, "host": "yes"}, "True or False"),
    ],
)
def test_bad_problems(arguments, message):
    with pytest.raises(ERRORS, match=message):
        moga.Problem(line, **arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"pop_size": 10}, "Did you mean 'population_size'"),
        ({"ParetoFraction": 0.3}, "Did you mean 'pareto_fraction'"),
        ({"population_size": 1}, "at least 2"),
        ({"population_size": 10**9}, "at most"),
        ({"pareto_fraction": 0}, "above 0 and at most 1"),
        ({"pareto_fraction": np.nan}, "pareto_fraction"),
        ({"pareto_fraction": [0.2, 0.3]}, "one number"),
        ({"max_generations": -1}, "at least 0"),
        ({"max_generations": True}, "one number"),
        ({"thinning": "onse"}, "Did you mean 'once'"),
        ({"max_evaluations": 5}, "does not cover the first population"),
        ({"initial_population": [[0, 0], [0, np.nan]]}, "row 1, column 1"),
        ({"initial_population": np.zeros((21, 2))}, "21 rows"),
        ({"initial_population": np.zeros((2, 3))}, "must have 2 columns"),
        ({"initial_range": (1, 0)}, "low above high"),
        ({"initial_range": (5, 6)}, "outside the bounds"),
        ({"mutation": lambda x: x}, r"must take \(key, x"),
        ({"mutation": lambda key, x, generations: x}, "Did you mean 'generation'"),
        ({"mutation": lambda key, x: x, "mutation_rate": 0.5}, "no operator takes"),
    ],
)
def test_bad_options(arguments, message):
    with compilations() as compiled, pytest.raises(ERRORS, match=message):
        moga.minimize(two_bowls(), SMALL.replace(**arguments))
    assert not compiled


def _assigns(x):
    f = np.zeros(2)
    f[0] = x[0]
    return f


@pytest.mark.parametrize(
    ("fun", "arguments", "message"),
    [
        (lambda x: np.exp(x), {}, "host=True"),
        (lambda x: (math.sin(x[0]), x[1]), {}, "host=True"),
        (lambda x: x if x[0] > 0 else -x, {}, "host=True"),
        (_assigns, {}, "host=True"),
        (lambda x: None, {}, "returned None"),
        (lambda x: [], {}, "no values"),
        (lambda x: {"a": "text"}, {}, "real numbers"),
        (lambda x: jnp.outer(x, x), {}, "vectorized=True"),
        (lambda x: x.T, {"vectorized": True}, r"shape \(20, objectives\).*\(2, 20\)"),
        (line, {"ineq": lambda x: x[0] <= 0.15}, "must be a number: at most 0 when met"),
        (line, {"ineq": lambda x: [x[1], x[0] <= 0.15]}, "must be a number"),
        (line, {"maximize": [2]}, "count from 0"),
        (line, {"maximize": [True]}, "1 entries, but there are 2 objectives"),
    ],
)
def test_bad_functions(fun, arguments, message):
    with compilations() as compiled, pytest.raises(ERRORS, match=message):
        moga.minimize(moga.Problem(fun, n_var=2, **arguments), SMALL)
    assert not any("chunk" in name or "_generation" in name for name in compiled)


def test_a_host_function_is_checked_like_a_traced_one():
    with pytest.raises(ValueError, match="1 values for one point and 2 for another"):
        moga.minimize(on_host(lambda x: x[: 1 + (x[0] > 0.5)]), SMALL)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: moga.minimize(line), "Wrap a function"),
        (lambda: moga.minimize(two_bowls(), {"population_size": 5}), "must be an Options"),
        (lambda: moga.minimize(two_bowls(), seed=1.5), "seed must be a whole number"),
        (lambda: moga.minimize(two_bowls(), callback=lambda: 0), r"callback\(progress\)"),
        (lambda: moga.minimize_batch(two_bowls(), seeds=100), r"range\(100\)"),
        (lambda: moga.minimize_batch(two_bowls(), seeds=[]), "empty"),
        (lambda: moga.minimize_batch(two_bowls(), seeds=[0, -1]), r"seeds\[1\]"),
        (lambda: moga.sweep(two_bowls(), fraction=[0.5]), "Did you mean 'pareto_fraction'"),
        (lambda: moga.sweep(two_bowls(), pareto_fraction=0.5), "must list the values"),
        (lambda: moga.sweep(two_bowls(), pareto_fraction=[0.5, 2]), "at most 1"),
        (lambda: moga.sweep(two_bowls(), reference_point=[1]), "2 objectives"),
        (lambda: moga.problems.get("zdt7"), "Did you mean"),
        (lambda: moga.Problem(lambda x, a: x, n_var=1, args={"a": "b"}), r"args\['a'\]"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ERRORS, match=message):
        call()


def test_problem_and_options_are_immutable_and_replace_loses_nothing():
    lb = np.array([0.1, 0.1])
    problem = moga.Problem(line, lb=lb, ub=1)
    lb[0] = -9
    assert problem.replace(dtype="float64").lb.tolist() == [0.1, 0.1]
    with pytest.raises(AttributeError, match="replace"):
        SMALL.population_size = 3


def test_importing_creates_no_array_and_changes_no_setting():
    code = (
        "import jax; before = dict(jax.config.values); import moga_jax;"
        "from jax._src import xla_bridge;"
        "assert not xla_bridge.backends_are_initialized();"
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_index_past_the_end_is_not_clamped(vectorized):
    problem = moga.Problem(lambda x: x[..., 1] + x[..., 2], n_var=2, vectorized=vectorized)
    with pytest.raises(IndexError, match="2 variables, counted from 0"):
        moga.minimize(problem)


def test_habits_from_other_libraries_get_a_remedy():
    runs = moga.minimize_batch(two_bowls(), SMALL, seeds=[0])
    for mistake, remedy in (
        (lambda: moga.Problem(line, bounds=[(0, 1)]), "lb= and ub="),
        (lambda: moga.Problem([line, line], n_var=2), "one function return all"),
        (lambda: moga.Problem(line, n_var=2, integers=True), "for each, or a list of indices"),
        (lambda: moga.Options(seed=1), "seed= to minimize"),
        (lambda: moga.minimize(two_bowls(), algorithm="spea"), "baselines.spea"),
        (lambda: runs[0].F, "result.f"),
        (lambda: runs[0].plot, "plot.front"),
        (lambda: runs.f, "merge"),
    ):
        with pytest.raises((*ERRORS, AttributeError), match=remedy):
            mistake()
