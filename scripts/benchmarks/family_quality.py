"""The part of quality.py that compares algorithms on the problems of families.py."""

import functools

import numpy as np
from benchmarks.families import FAMILIES, POPULATION, budget, case, front, n_objectives, peer, peers
from benchmarks.kept import kept

OURS = {
    "adaptive": ("adaptive", 1),
    "half": ("adaptive", 0.5),
    "nsga2": ("nsga2", 1),
    "nsga3": ("nsga3", 1),
}


@functools.cache
def problem_for(name):
    import moga_jax as moga

    score, lb, ub, *_ = case(name)
    constrained = score(np.random.default_rng(0).uniform(lb, ub, (POPULATION, len(lb))))[1].any()

    def fun(x):
        f, violation = score(x.astype(float))
        return moga.Scores(f, ineq=violation if constrained else None)

    return moga.Problem(fun, lb=lb, ub=ub, host=True, vectorized=True)


def ours(name, algorithm, seeds, share=1.0):
    """The fronts of one of this package's algorithms, with the peers' population and otherwise its
    defaults, on a share of the budget."""
    import moga_jax as moga

    problem, limit = problem_for(name), int(share * budget(name))
    options = moga.Options(
        population_size=POPULATION,
        max_evaluations=limit,
        max_generations=limit,
        max_stall_generations=None,
    )
    runs = moga.minimize_batch(problem, options, seeds=seeds, algorithm=algorithm, progress=False)
    return [front(name, run.x) for run in runs]


def scaled_volume(fronts, ideal=None, nadir=None):
    """A function from a front to its hypervolume, with the objectives scaled to the ideal and nadir
    points and a reference of 1.1. Where those are not published, the best of `fronts` serve."""
    import moocore

    everyone = moocore.filter_dominated(np.concatenate(fronts))
    ideal = everyone.min(0) if ideal is None else ideal
    nadir = everyone.max(0) if nadir is None else nadir
    volume = moocore.hypervolume if len(ideal) <= 6 else moocore.hv_approx

    def one(f):
        z = (f - ideal) / (nadir - ideal)
        z = z[(z < 1.1).all(1)]
        return volume(z, ref=np.full(len(ideal), 1.1)) if len(z) else 0.0

    return one


def measure(name, peer_fronts):
    """A function from fronts to their median hypervolume."""
    everyone = [f for fronts in peer_fronts for f in fronts]
    one = scaled_volume(everyone, case(name).ideal, case(name).nadir)
    return lambda fronts: float(np.median([one(f) for f in fronts]))


def fronts_of(label, name, seeds, folder, only):
    """From `folder` if they are kept there. None if they are not, and `only` leaves them out."""

    def make():
        if only and label not in only:
            return None
        if label in OURS:
            import moga_jax as moga

            return ours(name, getattr(moga, OURS[label][0]), seeds, OURS[label][1])
        return [front(name, peer(label, name, seed)) for seed in seeds]

    return kept(folder, f"{name}.{label.replace('/', '')}", make)


def compare(names, seeds, folder=None, only=None, picture=None):
    """Print each algorithm's hypervolume as a share of the best peer's. "half" is `adaptive` with
    half of the evaluations, and is given as a share of the peer NSGA-II's with all of them."""
    shares = {}
    print(
        "| Problem | Best peer | "
        + " | ".join(OURS)
        + " | the peer NSGA-II | nsga3, against the peer's |"
    )
    for name in (name for group in names or FAMILIES for name in FAMILIES.get(group, [group])):
        halved = name in FAMILIES["engineering"] + FAMILIES["coupled"]
        labels = peers(name) + [label for label in OURS if label != "half" or halved]
        found = {label: fronts_of(label, name, seeds, folder, only) for label in labels}
        others = {label: f for label, f in found.items() if f and label not in OURS}
        median = measure(name, others.values())
        volume = {label: median(f) for label, f in found.items() if f}
        best = max(others, key=volume.get)
        pairs = [(label, "NSGA-II" if label == "half" else best) for label in (*OURS, "NSGA-II")]
        pairs.append(("nsga3", "NSGA-III" if n_objectives(name) <= 6 else "pymoo NSGA-III"))
        row = [
            _share(volume[a], volume[b]) if a in volume and b in volume else np.nan
            for a, b in pairs
        ]
        shares[name] = dict(zip([*OURS, "NSGA-II", "nsga3 against its peer"], row, strict=True))
        print(
            f"| {name} | {best} | {' | '.join('' if np.isnan(s) else f'{s:.3f}' for s in row)} |",
            flush=True,
        )
    for label, enough in (
        ("adaptive", 0.99),
        ("nsga2", 0.99),
        ("half", 1),
        ("nsga3 against its peer", 0.97),
    ):
        if column := [row[label] for row in shares.values() if not np.isnan(row[label])]:
            print(
                f"{label}: at least {enough} on {sum(s >= enough for s in column)} of "
                f"{len(column)}, worst {min(column):.3f}"
            )
    if picture:
        _draw(shares, picture)


def _share(volume, other):
    return volume / other if other else np.inf if volume else 1.0


def _draw(shares, path):
    from matplotlib.figure import Figure

    figure = Figure((10, 4), layout="constrained")
    axes = figure.subplots()
    for label, marker in (("NSGA-II", "x"), ("adaptive", "o")):
        axes.plot(
            np.clip([row[label] for row in shares.values()], 0.5, 1.2), marker, label=label, ms=5
        )
    axes.axhline(1, color="0.5", linewidth=0.8)
    for family, names in FAMILIES.items():
        if places := [i for i, name in enumerate(shares) if name in names]:
            axes.axvline(places[0] - 0.5, color="0.85")
            axes.text(np.mean(places), 1.23, family, ha="center")
    axes.set_xticks(range(len(shares)), shares, rotation=90, size="small")
    axes.set(ylabel="hypervolume over the best peer's\n(cut at 0.5 and 1.2)", ylim=(0.47, 1.28))
    axes.legend(loc="lower left")
    figure.savefig(path, dpi=100)
