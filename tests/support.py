"""Oracles in plain Python, and problems that many tests share so that they compile once."""

import contextlib
import functools
import math
import os
import subprocess
import sys
import time
from fractions import Fraction
from pathlib import Path
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest

import moga_jax as moga
from moga_jax.backend import program_cache
from moga_jax.kernels import library, native
from moga_jax.kernels.survival import fronts, truncation
from moga_jax.reading import settings
from moga_jax.run.driver import devices

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests/data"
SMALL = moga.Options(population_size=20, max_generations=30, thinning="once")  # compiles sooner
# The sizes up to which the JAX form compares pairs in a matrix, and in bits.
JAX_FORMS = {"matrix": (2**31, 2**31), "bits": (0, 2**31), "sorted": (0, 0)}
NATIVE_FORMS = library.list_available_instructions()
EVERY_FORM = pytest.mark.parametrize("form", [*JAX_FORMS, *NATIVE_FORMS])


@functools.cache
def in_form(kernel, form, **static):
    """A kernel, compiled in one of its forms."""

    def call(*arrays):
        if form in NATIVE_FORMS:
            return kernel.call_with(form, *arrays, **static)
        matrix, bits = JAX_FORMS[form]
        with mock.patch.multiple(fronts, MOST_FOR_A_MATRIX=matrix, MOST_FOR_BITS=bits):
            return kernel.definition(*arrays, **static)

    return jax.jit(call)


@contextlib.contextmanager
def kernels_as(instructions):
    """As if the process had chosen this instruction set, or with None the JAX form."""
    with mock.patch.object(native, "get_instructions", lambda: instructions):
        try:
            forget_programs()
            yield
        finally:
            forget_programs()


def one_run_at_a_time():
    """So that an interruption finds the earlier runs ended, and the later ones untouched."""
    return mock.patch.object(devices, "count_threads", lambda *_: 1)


def forget_programs():
    jax.clear_caches()
    program_cache._cache.clear()


def survivors(form, f, size, iterative=False, by_volume=False, fraction=1, **more):
    criteria = truncation.Criteria(f, fraction=f.dtype.type(fraction), **more)
    static = {"size": size, "iterative": iterative, "by_volume": by_volume}
    with jax.enable_x64(f.dtype == np.float64):
        return jax.device_get(in_form(truncation.survive, form, **static)(criteria, ()))


def fit(problem, options):
    """As the engine gets them."""
    return settings.add_feasible_region(problem), settings.fit_settings(problem, options)


def bowls(x, centre):
    """The Pareto set is the segment from 0 to `centre`."""
    return jnp.sum(x**2), jnp.sum((x - centre) ** 2)


def two_bowls(centre=(1, 1), lb=-2, ub=2, **more):
    return moga.Problem(bowls, n_var=2, lb=lb, ub=ub, args=np.array(centre, np.float32), **more)


def on_host(fun, n_var=2, lb=0, ub=1, **more):
    """All host functions of one shape share one compiled program."""
    return moga.Problem(fun, n_var=n_var, lb=lb, ub=ub, host=True, **more)


def line(x):
    return x[0], 1 - x[0] + x[1]


class Recorder:
    def __init__(self, fun=line):
        self.fun, self.seen = fun, []

    def __call__(self, x):
        self.seen.append(x.copy())
        return self.fun(x)

    @property
    def points(self):
        return np.array(self.seen, np.float64)


@contextlib.contextmanager
def compilations():
    """Lists the name of every program that XLA compiles meanwhile."""
    names = []
    native.get_instructions()  # which tries a kernel out, once in a process

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def flax(module):
    """Flax can lag the newest JAX, and then its tests run only on the oldest."""
    return pytest.importorskip(f"flax.{module}", exc_type=ImportError)


def python(code, *arguments, **environment):
    """A new process that has imported everything in this module."""
    return subprocess.Popen(
        [sys.executable, "-c", f"from support import *\n{code}", *map(str, arguments)],
        cwd=Path(__file__).parent,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        text=True,
    )


def output(process):
    try:
        text = process.communicate(timeout=600)[0]
    finally:
        process.kill()
    assert process.returncode == 0
    return text


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def assert_same_run(a, b):
    fields = ("x", "f", "exitflag", "generations", "evaluations", "history", "population")
    chex.assert_trees_all_equal(*({name: getattr(run, name) for name in fields} for run in (a, b)))


def brute_rank(f, violation=None):
    """Peel by the paper's definition of constrained domination, with NaN rows last."""
    f = np.asarray(f, float)
    v = (
        np.zeros(len(f))
        if violation is None
        else np.nan_to_num(np.asarray(violation, float), nan=np.inf, posinf=np.inf)
    )
    failed = np.isnan(f).any(1)
    pareto = (f[:, None] <= f).all(2) & (f[:, None] < f).any(2)
    beats = np.where((v[:, None] == 0) & (v == 0), pareto, v[:, None] < v)
    beats = ~failed[:, None] & (failed | beats)
    rank = np.zeros(len(f), int)
    while (left := rank == 0).any():
        rank[left & ~beats[left].any(0)] = rank.max() + 1
    return rank


def brute_crowding(f, rank):
    f, distance = np.asarray(f, float), np.zeros(len(f))
    for level in set(rank.tolist()):
        members = np.flatnonzero(rank == level)
        if len(members) == 1:
            distance[members] = np.inf
        for column in f.T:
            order = sorted(members, key=lambda i: column[i])
            if column[order[0]] == column[order[-1]]:
                continue
            finite = [column[i] for i in members if math.isfinite(column[i])]
            distance[[order[0], order[-1]]] = np.inf
            for below, i, above in zip(order, order[1:], order[2:], strict=False):
                if column[above] != column[below]:
                    gap = column[above] - column[below]
                    distance[i] += gap if math.isinf(gap) else gap / (max(finite) - min(finite))
    return distance


def brute_places(sizes, population, fraction):
    """The places that each rank gets, by handing them out one rank at a time."""
    exact = Fraction(str(fraction))
    cap = math.ceil(exact * population)
    weights = [(1 - exact) ** k for k in range(len(sizes) - 1)]
    places = [min(cap, sizes[0])]
    for k, size in enumerate(sizes[1:]):
        due = cap + round((population - cap) * sum(weights[: k + 1]) / sum(weights))
        places.append(min(size, due - sum(places)))
    for k in [*range(1, len(sizes)), 0]:
        places[k] += min(sizes[k] - places[k], population - sum(places))
    return places
