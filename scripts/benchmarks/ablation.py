"""The part of quality.py that takes one mechanism at a time out of `adaptive`.

Each problem runs on a fixed budget, and again on a tenth of it. A problem counts as worse or better
where the mean hypervolumes differ by 0.1%, and Welch's test agrees at 1%. Means, because several
mechanisms only make a failure rarer.
"""

import functools
from unittest import mock

import jax.numpy as jnp
import numpy as np
from benchmarks import discrete
from benchmarks.accelerator_forms import clear_programs
from benchmarks.families import FAMILIES, case
from benchmarks.family_quality import ours, scaled_volume
from benchmarks.kept import kept

import moga_jax as moga
from moga_jax.algorithms.adaptive import (
    category_rotation,
    operator_selection,
    penalty,
    rules,
    screening,
    second_population,
    variation,
)
from moga_jax.kernels import differential
from moga_jax.kernels.survival.truncation import select_by_crowding
from moga_jax.operators import permutations

DISCRETE_BUDGET, ORDER_BUDGET = 100_000, 250_000  # about what the default stop takes
PARTS = 0.1, 1


def _instances(*makers):
    return [f"{maker}:{instance}" for maker in makers for instance in range(3)]


GENERAL = [name for names in FAMILIES.values() for name in names][::2]  # for time's sake
# These are compiled, and so cheap that they get ten times as many seeds.
TEXTBOOK = ["fon", "kur", "zdt1", "zdt3", "zdt4", "zdt6", "tnk", "dtlz1", "dtlz3", "dtlz4"]
GENERAL += TEXTBOOK
CONSTRAINED = [*FAMILIES["constrained"], "WeldedBeam", "DiscBrake", "CarSideImpact", "rotated"]
CONSTRAINED += ["C1Dtlz3", "Dc2Dtlz1", "Dc2Dtlz3", "Dc3Dtlz1", "DasCmop6", "Mw5", "Mw9", "Mw13"]
CONSTRAINED += ["LIRCMOP5"]
PENALISED = CONSTRAINED + _instances("knapsack", "allocation")
ORDERS = _instances("tour", "assignment")
CATEGORIES = _instances("categories", "stages")


def _with_kinds(names=operator_selection.KINDS, **changes):
    changed = {name: operator_selection.KINDS[name]._replace(**changes) for name in names}
    return mock.patch.dict(operator_selection.KINDS, changed)


def _never(*_):
    return jnp.bool_(False)


_set = mock.patch.object
# For each mechanism the problems that use it, and the patch that takes it out.
MECHANISMS = {
    **{
        kind: (GENERAL, _with_kinds([kind], least=0, extra=0, worth=0))
        for kind in operator_selection.KINDS
    },
    "learning": (GENERAL, _with_kinds(worth=0)),
    "stall": (GENERAL, _with_kinds(extra=0)),
    "ends": (GENERAL, _set(variation, "_FOR_EACH_END", 0)),
    "bounds": (GENERAL, _set(differential, "stop_short_of_bounds", lambda x, moved, *_: moved)),
    "screening": (GENERAL, _set(screening, "_count_candidates", lambda *_: 1)),
    "thinning": (GENERAL, _set(rules, "select_by_hypervolume", select_by_crowding)),
    "penalty": (PENALISED, _set(second_population, "_is_constrained", lambda _: False)),
    "slack": (PENALISED, _set(penalty, "_FOR_SLACK", 0)),
    "push_phase": (CONSTRAINED, _set(penalty, "_is_pushing", _never)),
    "rotation": (
        CATEGORIES,
        mock.patch.multiple(category_rotation, _TURN=10**7, is_unfinished=_never),
    ),
    "hill_climbers": (ORDERS, _set(second_population, "_SHARE", 0)),
    "guided_moves": (ORDERS, _set(permutations, "_GUIDED", 0)),
}


@functools.cache
def _discrete(name):
    maker, instance = name.split(":")
    return getattr(discrete, maker)(int(instance))[0]


def _fronts(name, seeds, part):
    if name in TEXTBOOK:
        problem, budget, seeds = moga.problems.get(name), 25_000, range(10 * len(seeds))
    elif ":" in name:
        problem, budget = _discrete(name), ORDER_BUDGET if name in ORDERS else DISCRETE_BUDGET
    else:
        return ours(name, moga.adaptive, seeds, part)
    limit = int(part * budget)
    options = moga.Options(max_evaluations=limit, max_generations=limit, max_stall_generations=None)
    runs = moga.minimize_batch(
        problem, options, seeds=seeds, algorithm=moga.adaptive, progress=False
    )
    sign = -1 if problem.maximize else 1
    return [run.f[:0] if run.violation else sign * run.f for run in runs]


def fronts(label, name, seeds, folder):
    """For each of the PARTS, a front for each seed."""
    title = f"{name}.without {label}.{len(seeds)}"
    return kept(folder, title, lambda: [_fronts(name, seeds, part) for part in PARTS])


def _change(name, whole, cut):
    """The mean hypervolume of the fronts `cut` over that of `whole`, and whether that is no noise.
    Without a published nadir, that of a typical run serves."""
    from scipy.stats import ttest_ind

    if not (ends := [f.max(0) for f in whole + cut if len(f)]):
        return 1, False
    known = None if ":" in name or name in TEXTBOOK else case(name)
    nadir = np.median(ends, 0) if known is None or known.nadir is None else known.nadir
    volume = scaled_volume(whole + cut, known and known.ideal, nadir)
    before, after = ([volume(f) for f in found] for found in (whole, cut))
    ratio = (np.mean(after) + 1e-9) / (np.mean(before) + 1e-9)
    return ratio, abs(ratio - 1) > 1e-3 and ttest_ind(before, after, equal_var=False).pvalue < 0.01


def compare(chosen, seeds, folder=None, only=None):
    print("| Without | Problems | Worse, better on a tenth | At the end | Changes |")
    whole = {}
    for label in only or MECHANISMS:
        names, patch = MECHANISMS[label]
        names = [name for name in names if name in (chosen or names)]
        whole |= {n: fronts("nothing", n, seeds, folder) for n in names if n not in whole}
        with clear_programs(), patch:
            cut = {name: fronts(label, name, seeds, folder) for name in names}
        ratios, is_sure = np.array(
            [[_change(n, *pair) for pair in zip(whole[n], cut[n], strict=True)] for n in names]
        ).T
        sure = np.where(is_sure, ratios, 1)
        counts = " | ".join(f"{(r < 1).sum()}, {(r > 1).sum()}" for r in sure)
        last = sorted(zip(sure[-1], names, strict=True))
        changes = ", ".join(f"{name} {ratio:.3f}" for ratio, name in last if ratio != 1)
        print(f"| {label} | {len(names)} | {counts} | {changes} |", flush=True)
