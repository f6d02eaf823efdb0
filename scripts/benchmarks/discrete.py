"""The part of quality.py with bits, orders and categories, against a specialist for each."""

import itertools

import jax.numpy as jnp
import moocore
import numpy as np

import moga_jax as moga

WEIGHTS = np.linspace(0.001, 0.999, 25)


def knapsack(seed, items=500):
    """Two benefits under one budget. The yardstick solves weighted sums exactly."""
    from scipy.optimize import LinearConstraint, milp

    rng = np.random.default_rng(seed)
    cost, benefits = rng.lognormal(size=items), rng.gamma(2, size=(2, items))
    budget = 0.1 * cost.sum()
    problem = moga.Problem(
        lambda x: jnp.dot(benefits, x),
        n_var=items,
        lb=0,
        ub=1,
        integers=range(items),
        maximize=[0, 1],
        ineq=lambda x: jnp.dot(cost, x) - budget,
    )
    rules = {"constraints": LinearConstraint(cost, ub=budget), "integrality": 1, "bounds": (0, 1)}
    return problem, -np.array(
        [benefits @ milp(-([w, 1 - w] @ benefits), **rules).x for w in WEIGHTS]
    )


def tour(seed, stops=40):
    """A round's length against the weighted waiting time at its stops. The yardstick is a local
    search on weighted sums, from four random tours each. It reverses stretches and moves stops."""
    rng = np.random.default_rng(seed)
    places, urgency = rng.random((stops + 1, 2)), rng.gamma(2, size=stops)
    apart = np.linalg.norm(places[:, None] - places[None], axis=2)

    def score(order, xp=jnp):
        order, depot = order.astype(int), xp.full((*order.shape[:-1], 1), stops)
        route = xp.concatenate([depot, order, depot], -1)
        arrival = xp.cumsum(xp.asarray(apart)[route[..., :-1], route[..., 1:]], -1)
        waiting = (arrival[..., :-1] * xp.asarray(urgency / urgency.sum())[order]).sum(-1)
        return xp.stack([arrival[..., -1], waiting], -1)

    moves, same, found = [], np.arange(stops), []
    for i, j in itertools.combinations(range(stops + 1), 2):
        for new in (same[i:j][::-1], np.roll(same[i:j], 1), np.roll(same[i:j], -1)):
            moves.append(np.r_[same[:i], new, same[j:]])
    moves = np.unique(moves, axis=0)  # the first moves nothing
    for w in np.repeat(WEIGHTS, 4):
        order = rng.permutation(stops)
        while best := (score(order[moves], np) @ [w, 1 - w]).argmin():
            order = order[moves[best]]
        found.append(score(order, np))
    variables = {"order": moga.Permutation(stops)}
    return moga.Problem(lambda x: score(x["order"]), variables=variables), np.array(found)


def assignment(seed, workers=30):
    """A task for each worker, with two costs. The yardstick solves weighted sums exactly."""
    from scipy.optimize import linear_sum_assignment

    costs = np.random.default_rng(seed).random((workers, workers, 2))
    truth = [costs[linear_sum_assignment(costs @ [w, 1 - w])].sum(0) for w in WEIGHTS]
    return moga.Problem(
        lambda x: jnp.asarray(costs)[np.arange(workers), x["task"]].sum(0),
        variables={"task": moga.Permutation(workers)},
    ), np.array(truth)


def allocation(seed, jobs=40, machines=5):
    """A machine for each job, with two costs and a capacity for each machine. The yardstick solves
    weighted sums exactly."""
    from scipy.optimize import LinearConstraint, milp

    rng = np.random.default_rng(seed)
    costs, load = rng.random((jobs * machines, 2)), rng.uniform(5, 25, jobs * machines)
    loads, capacity = np.tile(np.eye(machines), jobs) * load, 0.9 * load.sum() / machines**2

    def score(x):
        chosen = jnp.stack([x[f"job{j}"] for j in range(jobs)])[:, None] == np.arange(machines)
        return moga.Scores(chosen.ravel() @ costs, ineq=loads @ chosen.ravel() - capacity)

    once = LinearConstraint(np.kron(np.eye(jobs), np.ones(machines)), 1, 1)
    rules = {"constraints": [once, LinearConstraint(loads, ub=capacity)], "integrality": 1}
    variables = {f"job{j}": moga.Categorical(list(range(machines))) for j in range(jobs)}
    truth = [milp(costs @ [w, 1 - w], **rules).x @ costs for w in WEIGHTS]
    return moga.Problem(score, variables=variables), np.array(truth)


def stages(seed, count=3, kinds=4, settings=4):
    """A line of stages. Each has a kind of machine, and each kind its own settings. The cheaper a
    kind is at its best, the more it loses elsewhere."""
    rng = np.random.default_rng(seed)
    best = rng.uniform(0.1, 0.9, (count, kinds, settings))
    level = rng.permuted(np.tile(np.linspace(0, 0.6, kinds), (count, 1)), axis=1)

    def score(x):
        errors = ((x["settings"].reshape(best.shape) - best) ** 2).sum(2)
        costs = level + (8 - 12 * level) * errors
        return x["size"], 1 / (0.2 + x["size"]) + sum(costs[s, x[f"kind{s}"]] for s in range(count))

    variables = {f"kind{s}": moga.Categorical(list(range(kinds))) for s in range(count)}
    variables["size"] = moga.Real(0, 1)
    variables["settings"] = moga.Real(np.zeros(best.size), np.ones(best.size))
    size = np.linspace(0, 1, 1000)
    return moga.Problem(score, variables=variables), np.c_[size, 1 / (0.2 + size)]


def categories(seed):
    """Three kinds of machine, each with its own settings. The best is worst until it is tuned."""
    best = [np.random.default_rng([seed, n]).uniform(0.1, 0.9, n) for n in (2, 3, 6)]
    slope, level, strictness = np.array([(1, 0.9, 1.3), (0.3, 0.45, -0.75), (1, 2, 10)])

    def score(x):
        errors = jnp.stack([((x[f"own{k}"] - best[k]) ** 2).sum() for k in range(3)])
        return x["size"], (slope / (0.2 + x["size"]) + level + strictness * errors)[x["kind"]]

    variables = {"kind": moga.Categorical([0, 1, 2]), "size": moga.Real(0, 1)}
    variables |= {
        f"own{k}": moga.Real(np.zeros(len(b)), np.ones(len(b))) for k, b in enumerate(best)
    }
    size = np.linspace(0, 1, 1000)
    truth = np.c_[size, (slope / (0.2 + size[:, None]) + level).min(1)]
    return moga.Problem(score, variables=variables), truth


MAKERS = knapsack, tour, assignment, categories, stages, allocation


def shares(maker, instance, seeds):
    """Each run's hypervolume over the yardstick's, with default options, and the runs."""
    problem, truth = maker(instance)
    truth = moocore.filter_dominated(truth)
    reference = truth.max(0) + 0.1 * np.ptp(truth, axis=0)
    runs = moga.minimize_batch(problem, seeds=seeds, algorithm=moga.adaptive, progress=False)
    sign = -1 if problem.maximize else 1
    volumes = [moocore.hypervolume(sign * run.f, ref=reference) for run in runs]
    return np.array(volumes) / moocore.hypervolume(truth, ref=reference), runs


def compare(seeds):
    print("| Problem | Share of the yardstick, on three instances | Evaluations |")
    for maker in MAKERS:
        found = [shares(maker, instance, seeds) for instance in range(3)]
        medians = ", ".join(f"{np.median(share):.3f}" for share, _ in found)
        used = np.median([run.evaluations for _, runs in found for run in runs])
        print(f"| {maker.__name__} | {medians} | {used:,.0f} |", flush=True)
