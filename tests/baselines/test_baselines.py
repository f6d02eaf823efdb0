import functools

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from scipy.cluster import hierarchy
from support import SMALL, Recorder, assert_same_run, fit, on_host

import moga_jax as moga
from moga_jax import baselines
from moga_jax.baselines import binary, elitist, generational, pareto_archived, shared
from moga_jax.baselines.strength_pareto import choose_representatives, compute_strength_fitness
from moga_jax.constraints.violation import apply_constraint_handling
from moga_jax.model.state import Members

KEY = jax.random.key(0)
NAMES = [
    "binary_nsga2",
    "nsga",
    "vega",
    "fonseca_fleming",
    "npga",
    "rudolph",
    "ray_tai_seow",
    "spea",
    "paes",
]
CASES = {name: (getattr(baselines, name), {}) for name in NAMES} | {
    "nsga2": (moga.nsga2, {}),
    "adaptive": (moga.adaptive, {}),
    "nsga3": (moga.nsga3, {}),
    "nsga2, fonseca_fleming": (moga.nsga2, {"constraint_handling": "fonseca_fleming"}),
    "nsga2, penalty": (moga.nsga2, {"constraint_handling": "penalty"}),
}
EVERY_ALGORITHM = pytest.mark.parametrize(
    ("algorithm", "settings"),
    [
        pytest.param(*case, id=name, marks=[] if name in ("nsga", "paes") else pytest.mark.slow)
        for name, case in CASES.items()
    ],
)
ODD = SMALL.replace(population_size=21)


def trade(x, xp=jnp):
    """The second objective is maximised. It is NaN in one corner."""
    return x[0], xp.where(x[0] + x[1] > 1.8, np.nan, x[0] - x[1])


def fence(x):
    return 0.2 - x[0], 0.1 - x[1]


TRADE = moga.Problem(trade, n_var=2, lb=0, ub=1, ineq=fence, maximize=[1])


def assert_a_true_front(result):
    assert result.exitflag == 0 and result.violation == 0 and len(result.x)
    assert (result.x >= np.float32([0.2, 0.1])).all() and (result.x <= 1).all()
    np.testing.assert_allclose(result.f, np.stack(trade(result.x.T, np), 1), atol=1e-6)
    assert moocore.is_nondominated(result.f, maximise=[False, True], keep_weakly=True).all()
    assert (
        len(np.unique(result.x, axis=0)) == len(result.x) and (np.diff(result.f[:, 0]) >= 0).all()
    )


@pytest.mark.filterwarnings("ignore:max_evaluations=.*generation")
@EVERY_ALGORITHM
def test_the_contract(algorithm, settings, tmp_path):
    options = ODD.replace(**settings)
    run = functools.partial(moga.minimize, TRADE, algorithm=algorithm)
    runs = moga.minimize_batch(TRADE, options, seeds=range(9), algorithm=algorithm)
    for result in runs:
        assert_a_true_front(result)
        assert (result.generations, result.evaluations, len(result.population.x)) == (30, 651, 21)
        assert result.history.evaluations.tolist() == list(range(21, 652, 21))
    firsts = moga.minimize_batch(
        TRADE, options.replace(max_generations=0), seeds=range(9), algorithm=algorithm
    )
    early, late = (
        np.median(np.concatenate([r.population.x[:, 1] for r in b])) for b in (firsts, runs)
    )
    assert late < early - 0.1  # the Pareto set is x[1] = 0.1

    assert run(options.replace(max_evaluations=100)).evaluations == 84
    for limit in (7, 30):
        resumed = run(
            options.replace(max_generations=limit), seed=1, checkpoint=tmp_path / "run.npz"
        )
    assert_same_run(resumed, runs[1])
    study = moga.sweep(TRADE, options, seeds=[0], algorithm=algorithm, mutation_rate=[0.5, 1])
    assert_same_run(study.runs[0], runs[0])
    assert not np.array_equal(study.runs[1].x, runs[0].x)
    assert moga.minimize(TRADE.replace(ub=0.15), options, algorithm=algorithm).exitflag == -2


@pytest.mark.slow
@EVERY_ALGORITHM
def test_the_contract_on_the_host_and_under_vmap(algorithm, settings):
    options, fun = (
        ODD.replace(max_generations=5, **settings),
        Recorder(functools.partial(trade, xp=np)),
    )
    result = moga.minimize(on_host(fun, ineq=fence, maximize=[1]), options, algorithm=algorithm)
    assert_a_true_front(result)
    assert result.generations == 5 and result.evaluations == len(fun.seen)

    ga = algorithm(TRADE, options)
    states = jax.vmap(lambda key: ga.run(ga.prepare(key), key))(jax.random.split(KEY, 2))
    assert states.evaluations.tolist() == [126, 126]
    for i in range(2):
        signed, violation = np.asarray(states.f[i]) * [1, -1], np.asarray(states.violation[i])
        best = np.asarray(moga.nondominated_rank(np.float32(signed), violation)) == 1
        assert best[np.asarray(states.rank[i]) == 1].all() and violation[0] == violation.min()


@pytest.mark.parametrize(
    ("algorithm", "settings"),
    [
        (moga.nsga2, {"sigma_share": 0.1}),
        (moga.nsga2, {"bits": 8}),
        (moga.nsga2, {"penalty": 5.0}),
        (baselines.vega, {"sigma_share": 0.1}),
        (baselines.nsga, {"pareto_fraction": 0.5}),
        (baselines.binary_nsga2, {"crossover_index": 5.0}),
        (baselines.rudolph, {"bits": 8}),
        (baselines.spea, {"archive_size": 10}),
        (baselines.paes, {"crossover_rate": 0.5}),
        (baselines.npga, {"population_size": 5001}),
    ],
)
def test_an_option_that_would_be_ignored_is_refused(algorithm, settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        moga.minimize(TRADE, ODD.replace(**settings), algorithm=algorithm)


def test_bits_need_bounds():
    with pytest.raises(ValueError, match=r"x\[0\] needs lb and ub"):
        baselines.nsga(TRADE.replace(ub=None))


def floats(*values):
    return tuple(jnp.asarray(value, np.float32) for value in values)


def feasible(f):
    return floats(f, np.zeros(len(f)))


def test_one_point_crossover_exchanges_tails():
    """000 000 and 111 111, cut at each of the five inner places."""
    first, second, lb, ub = floats(np.zeros((500, 2)), np.full((500, 2), 7), [0, 0], [7, 7])
    a, b = jax.jit(binary.cross_at_one_point, static_argnums=6)(KEY, first, second, lb, ub, 1.0, 3)
    assert set(map(tuple, np.round(a).tolist())) == {(3, 7), (1, 7), (0, 7), (0, 3), (0, 1)}
    np.testing.assert_allclose(a + b, 7, rtol=1e-6)


def test_bitwise_mutation_and_creation():
    x, lb, ub = floats(np.full((20_000, 1), 5), [0], [7])
    moved = jax.jit(binary.flip_bits, static_argnums=5)(KEY, x, lb, ub, 0.6, 3)
    flips = np.round(moved).astype(int).ravel() ^ 5
    expected = [0.2 ** k.bit_count() * 0.8 ** (3 - k.bit_count()) for k in range(8)]
    np.testing.assert_allclose(np.bincount(flips) / len(x), expected, atol=0.01)
    made = jax.jit(binary.create_on_grid, static_argnums=(1, 6))(KEY, 8000, lb, ub, lb, ub, 3)
    np.testing.assert_allclose(np.bincount(np.round(made).astype(int).ravel()), 1000, rtol=0.12)


@pytest.mark.parametrize("bits", [1, 15, 32])
def test_float64_holds_every_bit(bits):
    code = np.uint32([[0], [2**bits - 1], [(2**bits - 1) // 3]])
    with jax.enable_x64():
        limits = np.array([-1000.0]), np.array([7.0]), bits
        np.testing.assert_array_equal(
            binary.encode(binary.decode(jnp.asarray(code), *limits), *limits), code
        )


def test_dummy_fitness():
    """Two members half a niche apart have a count of 1.75 each. Front 2 starts below 1 / 1.75."""
    x, sigma = floats([[0], [0.5], [3], [0], [0]], 1)
    found = jax.jit(generational.share_dummy_fitness)(x, np.int32([1, 1, 1, 2, 2]), sigma)
    np.testing.assert_allclose(found, [4 / 7, 4 / 7, 1, 0.99 * 2 / 7, 0.99 * 2 / 7], rtol=1e-6)


def test_stochastic_remainder():
    """The dues are 2.5, 1.25, 0.25 and 0."""
    draw = jax.vmap(lambda key: shared.select_stochastic_remainder(key, *floats([10, 5, 1, 0]), 4))
    copies = (np.asarray(jax.jit(draw)(jax.random.split(KEY, 4000)))[..., None] == range(4)).sum(1)
    assert (copies.min(0).tolist(), copies.max(0).tolist()) == ([2, 1, 0, 0], [3, 2, 1, 0])
    np.testing.assert_allclose(copies.mean(0), [2.5, 1.25, 0.25, 0], atol=0.03)


def test_vega_gives_each_objective_half_of_the_pool():
    f, infeasibility = floats([(0, 1), (1, 0), (1, 1), (-5, -5)], [0, 0, 0, 2])
    assert sorted(
        jax.jit(generational.select_by_each_objective)(KEY, f, infeasibility).tolist()
    ) == [
        0,
        0,
        1,
        1,
    ]


def test_moga_fitness():
    """Places 1 to 3 share 4 + 3 + 2 as 1 : 1/2 : 1/2, since two of them coincide."""
    found = jax.jit(generational.share_rank_fitness)(
        *feasible([(0, 2), (2, 0), (2, 0), (3, 3)]), 0.1
    )
    np.testing.assert_allclose(found, [4.5, 2.25, 2.25, 1])
    options = fit(TRADE, SMALL)[1]
    assert generational._choose_niche_radius(options, 100, 2) == pytest.approx(2 / 99)


def test_npga_tournaments():
    """Member 3 is alone but dominated by member 0. Members 0 and 1 share a niche."""
    judgement = feasible([(0, 2), (0.1, 1.9), (2, 0), (1, 3)])
    rivals, judges = np.int32([[3, 1, 0, 1], [1, 3, 2, 3]]), np.int32([[0, 0, 3, 2]])
    assert jax.jit(generational.pick_niched_winners)(*judgement, rivals, judges, 0.2).tolist() == [
        1,
        1,
        2,
        3,
    ]


def test_spea_fitness():
    """Of four members, the first external point covers two and the second three."""
    population = feasible([(1, 3), (3, 3), (3, 1), (2, 0)])
    strength, fitness = jax.jit(compute_strength_fitness)(feasible([(0, 2), (2, 0)]), population)
    np.testing.assert_allclose(strength, [0.4, 0.6])
    np.testing.assert_allclose(fitness, [1.4, 2, 1.6, 1.6])


def test_spea_clusters_like_scipy():
    cluster = jax.jit(choose_representatives, static_argnums=2)
    for seed in range(5):
        points, among = (
            np.random.default_rng(seed).random((40, 2), np.float32),
            np.arange(40) % 4 > 0,
        )
        labels = hierarchy.fcluster(hierarchy.linkage(points[among], "average"), 5, "maxclust")
        kept = np.asarray(cluster(points, among, 5))
        assert sorted(labels[kept[among]]) == [1, 2, 3, 4, 5] and kept.sum() == 5
        for i in np.flatnonzero(kept[among]):
            own = points[among][labels == labels[i]]
            totals = np.linalg.norm(own[:, None] - own, axis=2).sum(0)
            assert np.linalg.norm(own - points[among][i], axis=1).sum() <= totals.min() + 1e-6


@pytest.mark.parametrize(
    ("parent", "child", "accepted", "place", "archived"),
    [
        ((0, 8), (2, 9), False, 4, [1, 1, 1, 1]),  # dominated
        ((8, 0), (0, 6), True, 0, [1, 0, 0, 1]),  # dominates three
        ((0, 8), (3, 3), True, 0, [1, 1, 1, 1]),  # an empty cell, so one of the three goes
        ((8, 0), (3, 5), False, 4, [1, 1, 1, 1]),  # the fullest cell
        ((0, 8), (8, 0), True, 4, [1, 1, 1, 1]),  # a copy in an emptier cell
    ],
)
def test_paes_decisions(parent, child, accepted, place, archived):
    """The grid's lines are at 4, so three of the archive share a cell."""
    judgement = feasible([(0, 8), (1, 7), (2, 6), (8, 0), parent, child])
    found = jax.jit(pareto_archived.decide_on_child)(*judgement, np.ones(4, bool), 1.0)
    assert [part.tolist() for part in found] == [accepted, place, archived]


def survivors_of(algorithm, parents, children, ineq=None):
    """The objectives that are left after telling one generation, and then another."""
    problem = on_host(trade, ineq=ineq and fence)
    ga = algorithm(problem, moga.Options(population_size=4))
    state = ga.prepare(KEY)
    for f, values in zip((parents, children), ineq or (None, None), strict=True):
        state = ga.tell(state, np.float32(f) / 10, f, values)
    return sorted(map(tuple, np.asarray(state.f).tolist()))


@pytest.mark.slow
def test_rudolph_loses_a_parent_only_to_its_dominator():
    parents = [(0, 9), (1, 8), (2, 7), (6, 6)]
    found = survivors_of(baselines.rudolph, parents, [(9, 0), (5, 5), (9, 9), (8, 9)])
    assert found == [*parents[:3], (5, 5)]
    found = survivors_of(baselines.rudolph, parents, [(1, 1), (2, 2), (3, 3), (8, 8)])
    assert found == [(0, 9), (1, 1), (2, 2), (3, 3)]


@pytest.mark.slow
def test_ray_tai_seow_keeps_the_feasible_front_and_fills_with_children():
    parents, children = [(0, 9), (1, 1), (5, 5), (0, 0)], [(2, 2), (3, 3), (4, 4), (0, 0.5)]
    found = survivors_of(baselines.ray_tai_seow, parents, children, ([0, 0, 0, 1], [0, 0, 0, 0.5]))
    assert found == [(0, 0.5), (0, 9), (1, 1), (2, 2)]


def test_ray_tai_seow_s_three_ranks():
    f, violations = floats([(1, 1), (2, 2), (0, 0), (3, 3)], [(0, 0), (0, 0), (5, 0), (0, 1)])
    ranks = [rank.tolist() for rank in jax.jit(elitist.rank_three_ways)(f, violations)]
    assert ranks == [[2, 3, 1, 4], [1, 1, 2, 2], [1, 2, 1, 3]]


@pytest.mark.parametrize(
    ("rule", "ranks"),
    [
        ("domination", [1, 2, 4, 3, 5]),
        ("fonseca_fleming", [1, 2, 2, 3, 4]),
        ("penalty", [2, 1, 4, 3, 5]),
    ],
)
def test_the_constraint_rules(rule, ranks):
    """With a factor of 2, the penalised objectives are 1, 0.02, 18, 2 and undefined."""
    options = SMALL.replace(constraint_handling="penalty", penalty=2.0)
    problem, options = fit(TRADE.replace(maximize=()), options)
    f, ineq = floats([[1], [0], [0], [0], [0]], [(0, -1), (0.1, 0), (0, 3), (1, 0), (np.nan, 0)])
    members = Members(f, f, ineq, ineq[:, :0])
    assert (
        moga.nondominated_rank(
            *apply_constraint_handling(problem.space, options, members, rule)
        ).tolist()
        == ranks
    )


def test_the_measures():
    line = np.stack([t := np.linspace(0, 1, 101), 1 - t], 1)
    assert baselines.convergence([(0, 2), (1, 0)], line) == 0.5
    # Steps of 0.1 and 0.5, and 0.4 short of the ends: (0.4 + 0.2 + 0.2) / (0.4 + 0.6).
    assert baselines.diversity(line[[70, 10, 20]], line) == pytest.approx(0.8)
    assert baselines.diversity(line[[50]], line) == 1
    pieces = np.r_[line[:21], line[80:]]
    assert baselines.diversity(line[[0, 10, 20, 80, 90, 100]], pieces) == pytest.approx(
        0, abs=1e-12
    )
    assert baselines.deviation([0] * 10, 100) == pytest.approx((10 * 100 / 9 + 100**2 / 90) ** 0.5)
    with pytest.raises(ValueError, match="two objectives"):
        baselines.diversity(np.eye(3), np.eye(3))


@pytest.mark.slow
def test_nsga_keeps_every_subregion_and_vega_does_not():
    options = moga.Options(
        max_generations=500,
        max_stall_generations=None,
        bits=32,
        crossover_rate=1.0,
        mutation_rate=0.0,
    )
    used = {}
    for algorithm, settings in ((baselines.nsga, {"sigma_share": 0.1}), (baselines.vega, {})):
        runs = moga.minimize_batch(
            moga.problems.f1(), options.replace(**settings), seeds=range(10), algorithm=algorithm
        )
        used[algorithm] = [
            np.count_nonzero(np.histogram(r.population.x, 10, (0, 2))[0]) for r in runs
        ]
    assert np.median(used[baselines.nsga]) == 10 and np.median(used[baselines.vega]) <= 3
