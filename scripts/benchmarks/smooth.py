"""The part of quality.py that measures how fast a front is approached, on COCO's unimodal pairs.

The gap is the best known hypervolume less that of every point evaluated, with 10 variables.
"""

import re

import moocore
import numpy as np

import moga_jax as moga

BUDGETS = 100, 1000, 10_000
# For each function of bbob-biobj: the best known hypervolumes of instances 1 and 2, and for each
# budget the log10 of the least gap that any entry of 2016 reached. Both are from the COCO project
# (Brockhoff, Auger, Hansen and Tusar, 2022).
KNOWN = {
    1: ((0.833333, 0.833333), (-1.0, -2.0, -3.2)),
    2: ((0.978190, 0.954022), (-1.0, -2.0, -3.0)),
    3: ((0.916897, 0.980164), (-0.8, -1.8, -3.0)),
    4: ((0.944838, 0.954676), (-0.8, -1.8, -3.2)),
    5: ((0.714082, 0.730746), (-0.6, -1.6, -2.6)),
    6: ((0.937011, 0.875243), (-0.8, -1.8, -3.0)),
    11: ((0.836592, 0.829501), (-0.8, -1.8, -2.6)),
    12: ((0.997431, 0.999751), (-1.2, -2.2, -3.4)),
    13: ((0.999292, 0.999205), (-1.6, -2.4, -3.4)),
    14: ((0.856133, 0.880402), (-0.6, -1.2, -2.2)),
    15: ((0.965014, 0.992135), (-0.8, -1.8, -2.8)),
    20: ((0.999903, 0.999678), (-1.0, -2.2, -3.4)),
    21: ((0.993980, 0.997301), (-0.8, -2.0, -2.6)),
    22: ((0.837909, 0.728761), (-0.8, -1.4, -2.6)),
    23: ((0.991309, 0.957106), (-0.8, -2.0, -3.2)),
    28: ((0.994072, 0.992231), (-1.4, -2.4, -3.0)),
    29: ((0.894388, 0.804966), (-0.8, -1.4, -2.2)),
    30: ((0.926791, 0.979277), (-0.8, -2.0, -3.2)),
    35: ((0.580893, 0.592322), (-0.8, -1.4, -2.6)),
    36: ((0.781263, 0.793783), (-0.6, -1.4, -2.4)),
    41: ((0.976595, 0.931074), (-0.6, -1.6, -2.8)),
}


def gaps(function, instance, options, seeds, budgets):
    """The median gap after each of the `budgets`."""
    import cocoex

    chosen = f"instances:{instance}", f"dimensions:10 function_indices:{function}"
    suite = cocoex.Suite("bbob-biobj", *chosen)
    pair, found = suite[0], []
    parts = re.findall(r"bbob_f(\d+)_i(\d+)", pair.name)
    ideal = np.array(
        [cocoex.BareProblem("bbob", int(f), 10, int(i)).best_value() for f, i in parts]
    )
    problem = moga.Problem(
        lambda x: np.array([pair(row) for row in x.astype(float)]),
        n_var=10,
        lb=-5,
        ub=5,
        host=True,
        vectorized=True,
    )
    runs = moga.minimize_batch(
        problem, options, seeds=seeds, algorithm=moga.adaptive, progress=False
    )
    for run in runs:
        z = (run.evaluated.f - ideal) / (pair.largest_fvalues_of_interest - ideal)
        found.append([KNOWN[function][0][instance - 1] - _volume(z[:count]) for count in budgets])
    return np.median(found, 0)


def _volume(z):
    """While no point is inside the unit box, the distance to it counts against them."""
    if (inside := (z < 1).all(1)).any():
        return moocore.hypervolume(z[inside], ref=[1, 1])
    return -np.linalg.norm(np.maximum(z - 1, 0), axis=1).min()


def compare(seeds):
    print("| max_evaluations | The gap over the record's, after 100, 1,000 and 10,000 |")
    for count, budget in enumerate(BUDGETS, 1):
        options = moga.Options(max_evaluations=budget, keep_evaluations=True)
        logs = [
            np.log10(gaps(function, instance, options, seeds, BUDGETS[:count])) - records[:count]
            for function, (_, records) in KNOWN.items()
            for instance in (1, 2)
        ]
        print(f"| {budget:,} | {', '.join(f'{10**a:.2f}' for a in np.mean(logs, 0))} |", flush=True)
