"""Call forms, options and callbacks of `gamultiobj`."""

import os
import pickle

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from support import Recorder, line

import moga_jax as moga
from moga_jax.matlab import names, plots, translation
from moga_jax.matlab.custom import Context

matplotlib.use("agg")
BOX = ([], [], [], [], [0, 0], [1, 1])


def short(**settings):
    return moga.optimoptions(
        "gamultiobj", **{"Display": "off", "PopulationSize": 20, "MaxGenerations": 10} | settings
    )


def solve(fun=line, nonlcon=None, seed=0, **settings):
    return moga.gamultiobj(fun, 2, *BOX, nonlcon, short(**settings), seed=seed)


def test_every_call_form_gives_the_same_run():
    expected = solve(seed=4)
    structure = {
        "fitnessfcn": line,
        "nvars": 2,
        "Aineq": [],
        "lb": [0, 0],
        "ub": [1, 1],
        "solver": "gamultiobj",
    }
    legacy = {"display": "OFF", "POPULATIONSIZE": 20, "Generations": 10, "Vectorized": "on"}
    for run in (
        moga.gamultiobj(line, 2, *BOX, short(), seed=4),
        moga.gamultiobj(
            line, 2, None, None, None, None, [[0], [0]], [1, 1], [], [], short(), seed=4
        ),
        moga.gamultiobj(
            line, 2, lb=[0, 0], ub=[1, 1], options=short(), seed=expected.output.rngstate
        ),
        moga.gamultiobj(structure | {"options": short(), "rngstate": expected.output["rngstate"]}),
        moga.gamultiobj(lambda x: np.stack(line(x.T), 1), 2, *BOX, legacy, seed=jax.random.key(4)),
        solve(seed=4, OutputFcn=lambda options, state, flag: None),
    ):
        np.testing.assert_array_equal(run.population, expected.population)
    assert not np.array_equal(solve(seed=5).x, expected.x)


def test_outputs():
    fun = Recorder()
    x, fval, exitflag, output, population, scores = solve(fun)
    assert (x.shape, x.dtype, exitflag, output.generations) == ((7, 2), np.float64, 0, 10)
    assert output.funccount == len(fun.seen) and "MaxGenerations" in output.message
    np.testing.assert_array_equal(scores, [line(point) for point in population])
    deviation = np.linalg.norm(fval - fval.mean(0), axis=1).std(ddof=1)
    assert output.averagedistance == pytest.approx(deviation) and output.spread > 0
    assert (output.problemtype, output.maxconstraint) == ("boundconstraints", 0)
    assert solve(MaxTime=0).exitflag == -5 and len(solve(ParetoFraction=0.5).x) == 10


def test_no_feasible_point():
    run = solve(nonlcon=lambda x: ([1], []))
    assert (run.exitflag, run.x.shape, run.fval.shape, run.population.shape) == (
        -2,
        (0, 2),
        (0, 2),
        (20, 2),
    )
    assert np.isinf(run.scores).all() and run.output.maxconstraint == 1
    assert solve(nonlcon=lambda x: ([1], []), ConstraintTolerance=2).exitflag == 0
    assert moga.gamultiobj(line, 2, [1, 1], -1, *BOX[2:], short()).exitflag == -2


def test_a_short_bound_warns_and_covers_the_first_variables():
    fun = Recorder()
    with pytest.warns(UserWarning, match="lb has 1 entries for 2 variables"):
        moga.gamultiobj(fun, 2, *BOX[:4], 0, [1, 1], short())
    assert fun.points[:, 0].min() >= 0 > fun.points[:, 1].min()


def test_plain_python_behaves_as_written():
    def noisy(x):
        assert type(x) is np.ndarray
        return [x[0] if x[0] > 0.5 else 0.5, np.random.random()]

    fun = Recorder(noisy)
    run = solve(fun)
    assert len(fun.seen) == run.output.funccount and len(set(run.scores[:, 1])) == 20
    branching = Recorder(lambda x: jnp.array(x) if x[0] > 0.5 else -jnp.array(x))
    assert solve(branching).output.generations == 10


@pytest.mark.slow
def test_a_jax_function_is_compiled():
    calls = []

    def fun(x):
        calls.append(1)
        return jnp.stack(line(x))

    run = solve(fun, lambda x: (jnp.sum(x) - 0.9, []))
    assert len(calls) <= 4  # one real call, and the traces
    assert run.output.funccount == 220 and run.x.sum(1).max() < 0.902
    calls.clear()
    assert solve(fun, Compile=False).output.funccount == len(calls)
    with pytest.raises(TypeError, match="Compile=False"):
        solve(lambda x: np.exp(x), Compile=True)


def test_one_simulation_serves_objectives_and_constraints():
    fun = Recorder(lambda x: moga.Scores(line(x), ineq=[0.5 - x[0]]))
    run = solve(fun)
    assert run.x[:, 0].min() > 0.498 and len(fun.seen) == run.output.funccount


@pytest.mark.filterwarnings("ignore:The workers answer differently")  # as they are meant to here
def test_use_parallel_takes_a_lambda():
    parent = os.getpid()
    run = solve(lambda x: (x[0], 1 - x[0] + x[1] + (os.getpid() == parent)), UseParallel=True)
    np.testing.assert_array_equal(run.population, solve().population)
    np.testing.assert_array_equal(run.scores, solve().scores)


@pytest.mark.slow
def test_given_scores_are_not_evaluated_again():
    fun, nonlcon = Recorder(), Recorder(lambda x: ([x[0] - 2], []))
    rows = [(0.1, 0.2), (0.3, 0.4), (0.5, 0.6)]
    run = solve(
        fun,
        nonlcon,
        InitialPopulationMatrix=rows,
        InitialScoresMatrix=[(-5, 9), (9, -5)],
        MaxGenerations=0,
    )
    assert fun.points[0].tolist() == [0.5, 0.6] and len(fun.seen) == run.output.funccount == 18
    assert len(nonlcon.seen) == 20 and run.fval[[0, -1]].tolist() == [[-5, 9], [9, -5]]


def test_output_function_sees_stops_and_changes_the_run():
    seen = []

    def output(options, state, flag):
        seen.append((flag, state.Generation, int((state.Rank == 1).sum())))
        assert state.Population.shape == state.Score.shape == (20, 2) and state.isFeas.all()
        assert len(state.Selection) == (2 * 16 + 4 if state.Generation else 0)
        options.MaxGenerations, options.ParetoFraction = 50, 0.2
        state.StopFlag = "enough" if state.Generation == 15 else ""
        return state, options, state.Generation == 10

    run = solve(OutputFcn=output)
    assert [step[:2] for step in seen] == [
        ("init", 0),
        *(("iter", g) for g in range(1, 16)),
        ("done", 15),
    ]
    assert (seen[10][2], seen[11][2], run.exitflag) == (7, 4, -1) and "enough" in run.output.message


@pytest.mark.parametrize(
    ("level", "lines"), [("off", 0), ("final", 1), ("iter", 14), ("diagnose", 27)]
)
def test_display(level, lines, capsys):
    solve(Display=level)
    assert len(capsys.readouterr().out.splitlines()) == lines


def test_all_plots_draw_without_a_screen(tmp_path):
    calls = []
    run = solve(
        PlotFcn=[*plots.BUILTINS, lambda o, state, flag: calls.append((flag, state.Generation))],
        PlotInterval=4,
    )
    assert calls == [("init", 0), ("iter", 4), ("iter", 8), ("done", 10)]
    axes = run.output.figure.axes
    assert len(axes) == 12 and all(a.get_title() and a.has_data() for a in axes[:11])
    np.testing.assert_array_equal(np.sort(axes[0].lines[0].get_xdata()), run.fval[:, 0])
    run.output.figure.savefig(tmp_path / "plots.png")


_CHOICES = [
    (option, name)
    for option in ("CreationFcn", "CrossoverFcn", "MutationFcn")
    for name in names.BUILTINS[option]
]


@pytest.mark.slow(older_jax=True)
@pytest.mark.parametrize(("option", "name"), _CHOICES)
def test_every_builtin_operator_keeps_linear_constraints(option, name):
    problem = moga.Problem(
        line,
        n_var=3,
        lb=0,
        ub=1,
        A=[1, -1, 0],
        b=0.2,
        A_eq=[1, 1, 1],
        b_eq=1,
        host=True,
        dtype="float64",
    )
    options = translation.fill_defaults(problem, short(**{option: name}))
    settings = translation.make_engine_options(problem, Context(options, 3, line, None))
    # As ordinary Python, so that the operators share their compiled parts.
    selection = moga.operators.on_host(lambda rng, count: rng.integers(20, size=count))
    key = jax.random.key(0)
    state = moga.nsga2(
        problem, settings.replace(crossover=None, mutation=None, crossover_rate=0.9)
    ).prepare(key)
    x = np.asarray(
        moga.nsga2(problem, settings.replace(selection=selection)).ask(
            state._replace(generation=np.int32(0)), key
        )
    )
    assert (
        np.abs(x.sum(1) - 1).max() < 1e-12 and (x @ [1, -1, 0]).max() < 0.2 + 1e-12 and x.min() >= 0
    )
    assert not np.isin(x, state.x).all()


@pytest.mark.slow
def test_custom_functions_have_matlabs_signatures():
    used = set()

    def create(genome_length, fitness, options):
        low, high = options.InitialPopulationRange
        return np.random.default_rng(0).uniform(low, high, (options.PopulationSize, genome_length))

    def select(expectation, n_parents, options):
        assert n_parents == 2 * 16 + 4 and expectation.sum() == pytest.approx(n_parents)
        return np.arange(n_parents) % 20

    def cross(parents, options, nvars, fitness, scores, population):
        np.testing.assert_array_equal(parents, np.arange(32) % 20)
        np.testing.assert_array_equal(scores[0], fitness(population[0]))
        return (population[parents[::2]] + population[parents[1::2]]) / 2

    def mutate(parents, options, nvars, fitness, state, scores, population, factor):
        assert parents.tolist() == [12, 13, 14, 15]
        used.add(state.Generation)
        return factor * population[parents]

    def distance(population, scores, options):
        return -scores[:, 0]

    fun = Recorder()
    run = solve(
        fun,
        CreationFcn=create,
        SelectionFcn=select,
        CrossoverFcn=cross,
        MutationFcn=(mutate, 0.5),
        DistanceMeasureFcn=distance,
        Compile=False,
    )
    assert used == set(range(10)) and run.x[:, 0].max() < 0.2


@pytest.mark.slow
def test_permutations_as_a_custom_population():
    rng = np.random.default_rng(0)

    def displacement(tour):
        places = [tour.index(city) for city in "abcde"]
        return np.abs(np.subtract(places, range(5))).sum(), np.abs(
            np.subtract(places, range(4, -1, -1))
        ).sum()

    def swap(parents, options, nvars, fitness, state, scores, population):
        for tour in (children := [list(population[p]) for p in parents]):
            i, j = rng.choice(5, 2, replace=False)
            tour[i], tour[j] = tour[j], tour[i]
        return children

    options = short(
        PopulationType="custom",
        MaxGenerations=60,
        CrossoverFraction=0.2,
        CreationFcn=lambda n, fitness, options: [
            rng.permutation(list("abcde")).tolist() for _ in range(20)
        ],
        CrossoverFcn=lambda parents, options, n, fitness, scores, population: [
            population[p] for p in parents[::2]
        ],
        MutationFcn=swap,
    )
    run = moga.gamultiobj(displacement, 5, options=options)
    assert (run.x[0], run.x[-1]) == (list("abcde"), list("edcba")) and len(run.population) == 20


@pytest.mark.slow
def test_bit_strings_honour_nonlcon():
    weights = np.arange(1, 7)
    options = short(
        PopulationType="bitString", MaxGenerations=150, MutationFcn=("mutationuniform", 0.2)
    )
    run = moga.gamultiobj(
        lambda x: (x.sum(), -x @ weights), 6, nonlcon=lambda x: (x.sum() - 3, []), options=options
    )
    assert run.fval.tolist() == [[0, 0], [1, -6], [2, -11], [3, -15]]


@pytest.mark.slow
def test_integers_with_default_operators():
    fun = Recorder(lambda x: ((x[0] - 3) ** 2 + x[1] ** 2, (x[0] - 6) ** 2 + x[1] ** 2))
    run = moga.gamultiobj(fun, 2, *BOX[:4], [-50, -1], [50, 1], [], [0], {"Display": "off"})
    assert (fun.points[:, 0] % 1 == 0).all() and len(run.population) == 40
    assert set(run.x[:, 0]) == {3, 4, 5, 6}


@pytest.mark.slow
def test_subpopulations_exchange_members_only_by_migration():
    def good_members(fraction):
        # Crossover between equals makes nothing new, so only migration can change an island.
        start = np.repeat([(0.1, 0.1), (0.9, 0.9)], 10, axis=0)
        settings = {"PopulationSize": [10, 10], "CrossoverFraction": 1, "MigrationInterval": 2}
        run = solve(
            lambda x: x, InitialPopulationMatrix=start, MigrationFraction=fraction, **settings
        )
        return (run.population[:, 0] < 0.5).sum()

    assert good_members(0) == 10 < good_members(0.2)


def test_options_are_case_blind_and_copy():
    options = moga.optimoptions("gamultiobj", "tolcon", 1e-5, "PlotFcns", "@gaplotpareto")
    later = moga.optimoptions(options, paretofraction=0.5)
    options.stallgenlimit = 7
    assert (later.ConstraintTolerance, later["ParetoFraction"], later.MaxStallGenerations) == (
        1e-5,
        0.5,
        100,
    )
    assert pickle.loads(pickle.dumps(options)).MaxStallGenerations == 7


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: short(EliteCount=2), "EliteCount applies to ga only"),
        (lambda: short(PopulationSiz=2), "Did you mean 'PopulationSize'"),
        (lambda: short(SelectionFcn="selectionroulette"), "for ga only"),
        (lambda: short(PlotFcn="gaplotbestf"), "for ga only"),
        (lambda: short(CrossoverFcn="crossoverheurist"), "Did you mean 'crossoverheuristic'"),
        (lambda: short(MutationFcn=("mutationuniform", 2)), "rate of mutationuniform"),
        (lambda: short(CrossoverFraction=1.5), "CrossoverFraction must be"),
        (lambda: short(NonlinConAlgorithm="auglag"), "penalty"),
        (lambda: short(OutputFcn=lambda state: 0), r"OutputFcn\(options, state, flag\)"),
        (lambda: moga.optimoptions("ga"), "gamultiobj"),
        (lambda: moga.optimoptions("gamultiobj", "Display"), "pairs"),
        (lambda: moga.gamultiobj(line, 2, intcon=[1, 2]), "counts from 0"),
        (lambda: moga.gamultiobj(line, 2, Aeq=[1, 1]), "beq is missing"),
        (lambda: moga.gamultiobj({"fitnessfun": line}), "Did you mean 'fitnessfcn'"),
        (lambda: moga.gamultiobj(line, 2, moga.Options()), "optimoptions"),
        (lambda: solve(nonlcon=lambda x: x[0]), r"\(c, ceq\)"),
        (lambda: solve(PopulationType="bitstring"), "lb and ub cannot apply"),
        (
            lambda: moga.gamultiobj(line, 2, short(PopulationType="custom")),
            "your own function as CreationFcn",
        ),
        (lambda: solve(InitialScoresMatrix=[1, 2]), "InitialScoresMatrix has 1 rows"),
    ],
)
def test_mistakes_are_named_in_matlabs_words(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
