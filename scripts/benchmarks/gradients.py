"""`refine`, `GradientSearch` and `sensitivity` beside SciPy's SLSQP and weighted sums with Adam.

Every time includes compilation. Those of the pendulum and the networks are each from a new process.
"""

import functools
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
from benchmarks import exact
from scipy import optimize

import moga_jax as moga

POINTS = 100
TORQUES, CHECKS, SECONDS, TOP_SPEED = 40, 10, 4.0, 1.2
ADAM_RATE = 0.01  # which gives more hypervolume than 0.003 or 0.03
SEARCH = moga.Options(max_generations=20)


def in_a_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def time_call(function, *arguments, **named):
    start = time.perf_counter()
    return function(*arguments, **named), time.perf_counter() - start


def sweep_by_slsqp(problem, points=POINTS):
    """The epsilon-constraint method for two objectives, with a compiled Jacobian. Each search
    begins at the last solution, and the first near the middle of the bounds."""

    def values(x):
        found = problem.fun(x)
        f, ineq, eq = found if isinstance(found, moga.Scores) else (found, None, None)
        ineq, eq = (
            own(x) if own else part for own, part in ((problem.ineq, ineq), (problem.eq, eq))
        )
        return [
            jnp.zeros(0) if part is None else jnp.ravel(jnp.array(part)) for part in (f, ineq, eq)
        ]

    def cached(function):
        compiled = jax.jit(function)
        at = functools.lru_cache(1)(lambda x: jax.device_get(compiled(np.frombuffer(x))))
        return lambda x: at(x.tobytes())

    value, slope = cached(values), cached(jax.jacrev(values))

    def search(j, x, limit=None):
        def part(kind, i, sign):
            return {
                "type": kind,
                "fun": lambda x: sign * value(x)[i],
                "jac": lambda x: sign * slope(x)[i],
            }

        constraints = [part(k, i, -1) for k, i in (("ineq", 1), ("eq", 2)) if value(x)[i].size]
        if limit is not None:
            cap = {"fun": lambda x: limit - value(x)[0][0], "jac": lambda x: -slope(x)[0][0]}
            constraints.append({"type": "ineq", **cap})
        return optimize.minimize(
            lambda x: value(x)[0][j],
            x,
            jac=lambda x: np.array(slope(x)[0][j]),
            method="SLSQP",
            bounds=optimize.Bounds(problem.lb, problem.ub),
            constraints=constraints,
            options={"ftol": 1e-10, "maxiter": 500},
        ).x

    with jax.enable_x64():
        share = np.random.default_rng(0).uniform(0.4, 0.6, problem.n_var)
        middle = problem.lb + share * (problem.ub - problem.lb)
        found = [search(0, middle), search(1, middle)]
        for limit in np.linspace(*(value(x)[0][0] for x in found[::-1]), points)[1:-1]:
            found.append(search(1, found[-1], limit))
        scores = [*map(value, found)]
    is_feasible = [max([0, *ineq, *abs(eq)]) < 1e-6 for _, ineq, eq in scores]
    return np.array([f for f, *_ in scores])[is_feasible]


def known_fronts():
    print("Known fronts: off the front, off the ends, widest gap over the median, seconds")
    for name, make in exact.CASES.items():
        known = make()
        result, first = time_call(moga.minimize, known.problem, moga.Options(max_generations=100))
        refined, then = time_call(moga.refine, known.problem, result, POINTS)
        line = "  {:20} {:.0e} {:.0e} {:.2f}".format(name, *exact.measure(known, refined.f))
        line += f" {first:.1f} + {then:.1f} s, {refined.converged.sum()} converged"
        if refined.f.shape[1] == 2:
            f, seconds = time_call(sweep_by_slsqp, known.problem)
            line += "; SLSQP {:.0e} {:.0e} {:.2f}".format(*exact.measure(known, f))
            line += f" {seconds:.1f} s"
        print(line, flush=True)


def pendulum(is_multimodal):
    """Lift a pendulum by 40 torques, with a limit on its speed at 10 times. A weak motor must
    swing it to and fro, and each number of swings is a basin of its own."""
    import diffrax

    goal, top, gravity = (np.pi, 9.0, 4.0) if is_multimodal else (0.8, TOP_SPEED, 2.0)
    times = np.linspace(0, SECONDS, CHECKS + 1)[1:]

    def rates(t, y, torques):
        torque = jnp.interp(t, jnp.linspace(0, SECONDS, TORQUES), torques)
        error = 1 - jnp.cos(y[0] - goal)
        return jnp.stack([y[1], torque - gravity * jnp.sin(y[0]) - 0.1 * y[1], error])

    def effort_and_error(torques):
        term, saved = diffrax.ODETerm(rates), diffrax.SaveAt(ts=times)
        start, step = jnp.zeros(3, torques.dtype), SECONDS / 80
        path = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, SECONDS, step, start, torques, saveat=saved, max_steps=96
        ).ys
        return moga.Scores([SECONDS * jnp.mean(torques**2), path[-1, 2]], path[:, 1] ** 2 - top**2)

    return moga.Problem(effort_and_error, n_var=TORQUES, lb=-3, ub=3, dtype="float64")


def on_the_pendulum(way, is_multimodal=False):
    problem, start = pendulum(is_multimodal), time.perf_counter()
    if way == "SLSQP":
        f = sweep_by_slsqp(problem)
    elif way == "Jacobian":
        with jax.enable_x64():
            f = jax.jit(jax.jacrev(lambda x: _join(problem.fun(x))))(np.zeros(TORQUES))
    elif way == "refine":
        f = moga.refine(problem, moga.minimize(problem, SEARCH, algorithm=moga.adaptive)).f
    else:
        search = moga.GradientSearch() if way == "GradientSearch" else None
        result = moga.minimize(problem, moga.Options(max_generations=30, local_search=search))
        return result.f, time.perf_counter() - start, result.seconds
    return np.asarray(f), time.perf_counter() - start


def _join(scores):
    return jnp.hstack([*scores.f, scores.ineq])


def compare_volumes(ours, theirs):
    """Our hypervolume over theirs, up to a tenth of the range beyond the worst values."""
    both = np.vstack([ours, theirs])
    reference = both.max(0) + 0.1 * np.ptp(both, axis=0)
    return moga.hypervolume(ours, reference) / moga.hypervolume(theirs, reference)


def control():
    for is_multimodal in (False, True):
        (theirs, peer), (ours, seconds) = (
            in_a_new_process(on_the_pendulum, way, is_multimodal) for way in ("SLSQP", "refine")
        )
        print(
            f"Pendulum{', multimodal' * is_multimodal}: {compare_volumes(ours, theirs):.5f} of "
            f"SLSQP's hypervolume, in {seconds:.1f} s against {peer:.1f} s",
            flush=True,
        )
    jacobian, plain, helped = (
        in_a_new_process(on_the_pendulum, way)[1:]
        for way in ("Jacobian", "plain", "GradientSearch")
    )
    added = helped[0] - helped[1] - (plain[0] - plain[1])
    print(
        f"GradientSearch takes {helped[0]:.1f} s. It adds {added:.1f} s of compilation, "
        f"{added / jacobian[0]:.1f} times the Jacobian's own",
        flush=True,
    )


def network(weights, losses):
    """A network that is to fit two or three conflicting sets of targets, and its first weights."""
    import equinox as eqx

    width, depth = {300: (12, 2), 20_000: (134, 2)}[weights]
    rng, activation = np.random.default_rng(0), jnp.tanh if weights < 1000 else jax.nn.relu
    inputs, turns = rng.normal(size=(512, 10)), rng.normal(size=(4, 10)) / 3
    shared = np.sin(2 * inputs @ turns[3])
    targets = [shared + np.cos(2 * inputs @ turn) for turn in turns[:losses]]
    model = eqx.nn.MLP(10, "scalar", width, depth, activation, key=jax.random.key(0))

    def errors(model, data):
        return jnp.mean((jax.vmap(model)(data[0])[None] - data[1]) ** 2, 1)

    return model, errors, (np.float32(inputs), np.float32(targets))


def train_by_refine(weights, losses):
    (model, errors, data), start = network(weights, losses), time.perf_counter()
    problem = moga.Problem(errors, variables=model, args=data)
    options = moga.Options(population_size=8, max_generations=0, initial_population=model)
    f = moga.refine(problem, moga.minimize(problem, options)).f
    return f, time.perf_counter() - start, problem.n_var


def train_by_adam(weights, losses, seconds, rate, runs):
    """Runs side by side, with even weights and a falling rate, for as many steps as fit."""
    import equinox as eqx

    (model, errors, data), start = network(weights, losses), time.perf_counter()
    first, rest = eqx.partition(model, eqx.is_array)
    shares = moga.problems.true_front("dtlz1", runs, n_objectives=losses) * 2

    def measure(own):
        return errors(eqx.combine(own, rest), data)

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, 0, None))
    def train(carry, share, rate):
        def step(_, carry):
            move, memory = adam.update(
                jax.grad(lambda own: share @ measure(own))(carry[0]), carry[1]
            )
            return jax.tree.map(lambda a, b: a + rate * b, carry[0], move), memory

        carry = jax.lax.fori_loop(0, 25, step, carry)
        return carry, measure(carry[0])

    adam, shares = optax.adam(1.0), np.float32(shares)
    carry = jax.tree.map(lambda a: np.stack([a] * len(shares)), (first, adam.init(first)))
    while (spent := (time.perf_counter() - start) / seconds) < 1:
        carry, f = jax.block_until_ready(
            train(carry, shares, rate * np.cos(spent * np.pi / 2) ** 2)
        )
    return np.asarray(f)


def networks():
    for weights, losses in ((300, 2), (300, 3), (20_000, 2), (20_000, 3)):
        ours, seconds, count = in_a_new_process(train_by_refine, weights, losses)
        few, many = (
            compare_volumes(
                ours, in_a_new_process(train_by_adam, weights, losses, seconds, ADAM_RATE, n)
            )
            for n in (21, 105)
        )
        print(
            f"{count:,} weights, {losses} losses, {seconds:.1f} s each: {few:.4f} of the "
            f"hypervolume of 21 runs of Adam, and {many:.4f} of that of 105",
            flush=True,
        )


def sensitivities():
    """x0 x1 >= c gives x1 = c / x0, and two bowls give f1 = (b - a - sqrt(f0))^2."""
    hyperbola = moga.Problem(
        lambda x, c: x, n_var=2, lb=0.1, ub=5, ineq=lambda x, c: c - x[0] * x[1], args=1.0
    )
    bowls = moga.Problem(lambda x, at: (x - at) ** 2, n_var=1, lb=-5, ub=5, args=np.array([0.0, 2]))
    for dtype in ("float64", "float32"):
        errors = []
        for problem, truth in (
            (hyperbola, lambda x: 1 / x[:, 0]),
            (bowls, lambda x: (2 - x) * [-2, 2]),
        ):
            problem = problem.replace(dtype=dtype)
            refined = moga.refine(problem, moga.minimize(problem, SEARCH))
            errors.append(np.abs(moga.sensitivity(problem, refined) - truth(refined.x)).max())
        print(f"Sensitivities in {dtype} differ from closed forms by {max(errors):.0e} at most")


def report():
    for part in (known_fronts, control, networks, sensitivities):
        part()
