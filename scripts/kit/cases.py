"""The problems that are run on the device, and how their fronts are measured."""

import contextlib
import os

import emulator
import jax
import jax.numpy as jnp
import numpy as np
from benchmarks.accelerator_forms import as_an_accelerator

import moga_jax as moga
from moga_jax import problems


def on_the_device():
    """A CPU stands in for it with the JAX form or the emulated CUDA form, and with runs laid out as
    on an accelerator."""
    if jax.default_backend() != "cpu":
        return contextlib.nullcontext()
    return emulator.as_a_gpu() if "KIT_EMULATES_CUDA" in os.environ else as_an_accelerator()


def on_the_cpu():
    return jax.default_device(jax.devices("cpu")[0])


def nondominated(f):
    """The rows that no other beats, by the definition."""
    return f[[not ((f <= row).all(1) & (f < row).any(1)).any() for row in f]]


def _plywood(v, key):
    mass = v["width"] * v["sheet"] * v["plies"] * v["wood"]
    path = jnp.abs(jnp.diff(v["order"])).sum() + jnp.log(v["gain"]) ** 2
    return {"mass": mass + 0.1 * jax.random.normal(key), "path": path / mass}, {"plies": v["plies"]}


def features():
    """A problem, options and an algorithm by name. Several features share a case, since each case
    takes half a minute to compile."""
    zdt1, rows = problems.zdt1(), np.random.default_rng(0).random((4, 30))
    typed = {
        "width": moga.Real(0.1, 5),
        "gain": moga.Real(1e-4, 1e2, log=True),
        "sheet": moga.Real(0.5, 4, step=0.25),
        "plies": moga.Integer(1, 12),
        "wood": moga.Categorical({"oak": 0.75, "ash": 0.68}),
        "order": moga.Permutation(8),
    }
    usual, once, nsga2 = moga.Options(), moga.Options(thinning="once"), moga.nsga2
    recorded = once.replace(archive_size=100, record_every=10)
    noisy = moga.Problem(_plywood, variables=typed, has_aux=True, stochastic=True)
    return {
        "float64": (zdt1.replace(dtype="float64"), recorded, nsga2),
        "linear": (zdt1.replace(A=rows, b=0.3 * rows.sum(1), integers=[28, 29]), once, nsga2),
        "equality": (problems.tnk().replace(eq=lambda x: x[0] - x[1] ** 2), usual, moga.adaptive),
        "noise": (noisy, once, nsga2),
        "GradientSearch": (zdt1, once.replace(local_search=moga.GradientSearch()), nsga2),
        "nsga3": (problems.dtlz2(), usual, moga.nsga3),
        "five objectives": (problems.dtlz2(n_objectives=5), usual, nsga2),
    }


def short_run(name):
    """A problem, options and an algorithm, for the name of a feature or of an algorithm."""
    if name == "surrogate":
        return problems.fon(), moga.Options(max_evaluations=20), moga.surrogate
    if name in moga.baselines.__all__:
        options = moga.Options(population_size=40, max_generations=30)
        return problems.fon(), options, getattr(moga.baselines, name)
    problem, options, algorithm = features().get(name) or (
        problems.zdt1(),
        moga.Options(),
        getattr(moga, name),
    )
    return problem, options.replace(max_generations=60), algorithm
