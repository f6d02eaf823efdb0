"""Each option of `gamultiobj`, declared once. The manual's reference is written from these."""

import math
from typing import NamedTuple


class Declaration(NamedTuple):
    """An option's default, its description, its older name, and the words that it may be."""

    default: str | float | None  # None may stand for one that depends on the problem
    effect: str
    legacy: str | None = None
    words: tuple[str, ...] = ()  # the values, where they are words


MATLAB_OPTIONS = {
    "ConstraintTolerance": Declaration(
        1e-3,
        "How far `nonlcon` may be violated. By default it follows the scale of each `ceq`.",
        legacy="TolCon",
    ),
    "CreationFcn": Declaration(
        None,
        "A built-in or a function. The default is `gacreationuniform`, or with constraints "
        "`gacreationlinearfeasible`. Integer problems use Sobol points.",
    ),
    "CrossoverFcn": Declaration(
        None,
        "A built-in or a function. The default is `crossoverintermediate`, for integer problems "
        "`crossoverlaplace`, and for bit strings `crossoverscattered`. `crossoversbx` breeds as "
        "NSGA-II does, with polynomial mutation of every child.",
    ),
    "CrossoverFraction": Declaration(
        0.8, "The share of children from crossover. With SBX, it is the share of pairs crossed."
    ),
    "Display": Declaration(
        "final", "What is printed.", words=("off", "none", "final", "iter", "diagnose")
    ),
    "DistanceMeasureFcn": Declaration(
        "distancecrowding",
        'The measure of crowding. `("distancecrowding", "genotype")` measures it in the '
        "variables. It may be a function.",
    ),
    "FunctionTolerance": Declaration(
        1e-4, "How little the spread must change for the run to stop.", legacy="TolFun"
    ),
    "HybridFcn": Declaration(
        None,
        '`"fgoalattain"`, or `("fgoalattain", {"MaxIterations": 50})`, ends the run with `refine`.',
    ),
    "InitialPopulationMatrix": Declaration(
        None, "Some or all of the first members.", legacy="InitialPopulation"
    ),
    "InitialPopulationRange": Declaration(
        None,
        "Two rows, between which the first members are drawn. The default is the bounds. Without "
        "them it is [-10, 10], or [-9999, 10001] for integers.",
        legacy="PopInitRange",
    ),
    "InitialScoresMatrix": Declaration(
        None,
        "The objectives of the first rows, which are not evaluated again.",
        legacy="InitialScores",
    ),
    "MaxGenerations": Declaration(
        None, "The most generations. The default is 200 times `nvars`.", legacy="Generations"
    ),
    "MaxStallGenerations": Declaration(
        100, "The run stops after so many generations without an advance.", legacy="StallGenLimit"
    ),
    "MaxTime": Declaration(math.inf, "The most seconds.", legacy="TimeLimit"),
    "MigrationDirection": Declaration(
        "forward", "Where members move between subpopulations.", words=("forward", "both")
    ),
    "MigrationFraction": Declaration(0.2, "The share of the smaller subpopulation that moves."),
    "MigrationInterval": Declaration(20, "The generations between migrations."),
    "MutationFcn": Declaration(
        None,
        "A built-in or a function. The default is `mutationadaptfeasible`, for integer problems "
        "`mutationpower`, and for bit strings `mutationuniform`.",
    ),
    "NonlinearConstraintAlgorithm": Declaration(
        "penalty",
        "Infeasible members rank last, by violation. As in MATLAB, this cannot change.",
        legacy="NonlinConAlgorithm",
        words=("penalty",),
    ),
    "OutputFcn": Declaration(
        None, "A function to call after each generation, or a list of them.", legacy="OutputFcns"
    ),
    "ParetoFraction": Declaration(0.35, "The largest share of the population on the first front."),
    "PlotFcn": Declaration(
        None, "A built-in plot or a function, or a list of them.", legacy="PlotFcns"
    ),
    "PlotInterval": Declaration(1, "The generations between plots."),
    "PopulationSize": Declaration(
        None,
        "The default is 50 up to five variables, and 200 with more. With integers it is 10 times "
        "`nvars`, from 40 to 100. A vector makes subpopulations.",
    ),
    "PopulationType": Declaration(
        "doubleVector",
        "What a member is. A custom one may be of any Python type.",
        words=("doubleVector", "bitstring", "custom"),
    ),
    "SelectionFcn": Declaration(
        "selectiontournament",
        'A function, or a tournament of another size, such as `("selectiontournament", 4)`.',
    ),
    "UseParallel": Declaration(False, "Evaluate on a process for each core."),
    "UseVectorized": Declaration(
        False, "The functions take a row for each point.", legacy="Vectorized"
    ),
}
ADDED_OPTIONS = {
    "AdvanceTolerance": Declaration(
        0.01, "The least gain that counts as an advance. `inf` lets the spread alone stop the run."
    ),
    "Algorithm": Declaration(
        "nsga2",
        "Only `nsga2` takes operators. For `surrogate`, a generation is `PopulationSize` points, "
        "by default one for each worker.",
        words=("nsga2", "adaptive", "surrogate"),
    ),
    "ArchiveSize": Declaration(None, "Return up to this many of the best points of the whole run."),
    "Compile": Declaration(
        None, "Whether to compile the functions. By default, those that return JAX arrays are."
    ),
    "OnError": Declaration(
        "raise",
        "To continue is to count an exception or a dead worker as a failed evaluation.",
        words=("raise", "continue"),
    ),
}
OPTIONS = dict(sorted((MATLAB_OPTIONS | ADDED_OPTIONS).items()))
