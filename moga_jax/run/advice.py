"""Hints and warnings that a finished run's result calls for."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from moga_jax.engine.task import Task
from moga_jax.model import validation
from moga_jax.results.result import Result


def add_hint(result: Result) -> Result:
    """Add to a converged result's message the algorithm to try next, unless it came from
    `adaptive`."""
    if result.exitflag != 1 or result.credit:
        return result
    hint = "On coupled variables or hard constraints, try algorithm=moga_jax.adaptive."
    return dataclasses.replace(result, message=f"{result.message} {hint}")


def warn_of_rounding(results: Sequence[Result]) -> None:
    """Warn once if float32 seems to have rounded away the differences in an objective."""
    for result in results:
        if (objective := _find_rounded_objective(result)) is not None:
            validation.warn(
                f"Objective {objective} is near {result.f[0, objective]:.6g} for the whole "
                "population, and float32 cannot show small differences at that size, so part of "
                'the front may be lost. Pass dtype="float64" to Problem.'
            )
            return


def warn_of_void_constraints(results: Sequence[Result], tasks: Sequence[Task]) -> None:
    """Warn once if a tolerance is as large as a constraint's values, and so lets anything pass."""
    for result, task in zip(results[:8], tasks, strict=False):
        tolerance, members = task.options.tolerance, result.population
        if task.contradiction or result.exitflag == -2:
            continue
        for name, allowed in (
            ("ineq", tolerance.ineq),
            ("eq", 0 if tolerance.automatic else tolerance.eq),
        ):
            values = getattr(members, name)
            size = np.abs(values).max(0, initial=0)
            violated = (
                ((values if name == "ineq" else np.abs(values)) > 0.2 * size).mean(0)
                if len(values)
                else 0
            )
            # Members that press against a tolerance come near it. These never had to.
            for j in np.flatnonzero(
                (size > 0) & (size < 0.3 * allowed) & (violated > 0.1) & (size > 1e-4 * allowed)
            ):
                validation.warn(
                    f"The values of {name}[{j}] are only about {size[j]:.1g}, so a tolerance of "
                    f"{allowed:.1g} lets points pass that break it. Lower constraint_tolerance "
                    "(ConstraintTolerance in gamultiobj), or scale the constraint up."
                )
                return


def _find_rounded_objective(result: Result) -> int | None:
    """Return the index of an objective whose differences float32 seems to have lost, if there is
    one."""
    f = np.array(result.population.f.T, order="C")  # NumPy reduces long rows far faster
    counted = np.isfinite(f).all(0) & (result.population.violation == 0)
    if f.dtype != np.float32 or counted.sum() < 2:
        return None
    f = f.compress(counted, 1).astype(np.float64)
    low, high = f.min(1), f.max(1)
    size = np.maximum(-low, high)
    steps = (high - low) / np.maximum(size * 2.0**-23, 1e-300)
    # A few steps wide while another objective is not; or flat, and too large to show fractions.
    coarse = (steps > 0) & (steps < 32) & (steps.max() > 1e4) & (len(result.f) > 1)
    suspect = np.flatnonzero(coarse | ((steps < 32) & (size >= 2**19)))
    return int(suspect[0]) if len(suspect) else None
