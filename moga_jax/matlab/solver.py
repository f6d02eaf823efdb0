"""`gamultiobj`: its call forms and its outputs."""

import contextlib
from collections.abc import Mapping

import numpy as np

from moga_jax.algorithms.adaptive import adaptive
from moga_jax.algorithms.nsga2 import nsga2
from moga_jax.algorithms.surrogate import surrogate
from moga_jax.backend import FilePath, Indices, NumericInput, Seed, UserFunction
from moga_jax.engine.task import Task
from moga_jax.matlab import detection, names, reports, translation
from moga_jax.matlab.custom import Context
from moga_jax.matlab.genomes import Genomes, Rows
from moga_jax.matlab.monitor import Monitor
from moga_jax.matlab.names import drop_empty
from moga_jax.matlab.options import OptimOptions, optimoptions, translate_errors
from moga_jax.model import Options, Problem, validation
from moga_jax.results.result import Result
from moga_jax.results.runs import convert_key_to_seed
from moga_jax.results.solution import HistoryFields, Solution, Struct
from moga_jax.run.launch import attach_partial_result, launch
from moga_jax.run.minimize import read_seed
from moga_jax.storage.checkpoint import Checkpoint, make_checkpoint

_ARGUMENTS = ("fun", "nvars", "A", "b", "Aeq", "beq", "lb", "ub", "nonlcon", "intcon", "options")
_FIELDS = {"fitnessfcn": "fun", "Aineq": "A", "Bineq": "b", "Beq": "beq"}
# A resumed run may change these.
_CHANGEABLE = (
    *("MaxGenerations", "MaxTime", "Display", "OutputFcn", "PlotFcn", "PlotInterval"),
    *("Compile", "UseParallel", "UseVectorized", "OnError"),
)


def gamultiobj(
    fun: UserFunction | Mapping[str, object],
    nvars: NumericInput = None,
    A: NumericInput = None,
    b: NumericInput = None,
    Aeq: NumericInput = None,
    beq: NumericInput = None,
    lb: NumericInput = None,
    ub: NumericInput = None,
    nonlcon: UserFunction | None = None,
    intcon: Indices = None,
    options: Mapping[str, object] | None = None,
    *,
    seed: Seed | None = 0,
    checkpoint: FilePath | None = None,
    checkpoint_interval: float = 60.0,
) -> Solution:
    """Find a Pareto front with the arguments, defaults and outputs of MATLAB's `gamultiobj`.

    Skip an argument with `[]` or None. `options` may come straight after the last argument that
    you need. `fun` may instead be a problem structure, as a dict. `intcon` counts from 0.
    `seed=output.rngstate` repeats a run, and `checkpoint` is as for `minimize`. See docs/matlab.md.

    Returns:
        `(x, fval, exitflag, output, population, scores)`, which are also attributes.
    """
    values = [
        drop_empty(value)
        for value in (fun, nvars, A, b, Aeq, beq, lb, ub, nonlcon, intcon, options)
    ]
    call = (
        _read_structure(fun, values, seed)
        if isinstance(fun, Mapping)
        else _read_arguments(values, seed)
    )
    if not isinstance(call.options, OptimOptions | Mapping | None):
        raise TypeError(f"options must come from optimoptions, or be a dict, not {call.options!r}.")
    call.update(checkpoint=checkpoint, checkpoint_interval=checkpoint_interval)
    with translate_errors():
        return _solve(call, optimoptions(call.options or {}))


def _read_arguments(values: list[object], seed: Seed | None) -> Struct:
    """Name the positional arguments, and move options that were given early to their own field."""
    last = max(i for i, value in enumerate(values) if value is not None or i == 0)
    if isinstance(values[last], OptimOptions | Mapping | Options):
        values[last], values[-1] = None, values[last]
    return Struct(zip(_ARGUMENTS, values, strict=True), seed=seed)


def _read_structure(
    structure: Mapping[str, object], values: list[object], seed: Seed | None
) -> Struct:
    """Name the arguments that a problem structure holds."""
    if any(value is not None for value in values[1:]):
        raise TypeError("A problem structure comes alone. Put the other arguments into it.")
    fields = {name: name for name in (*_ARGUMENTS, "rngstate", "solver")} | _FIELDS
    known = {name.lower(): argument for name, argument in fields.items()}
    call = Struct(dict.fromkeys(fields.values()))
    for name, value in structure.items():
        if str(name).lower() not in known:
            raise TypeError(
                f"problem has no field {name!r}. {validation.suggest_name(name, fields)}"
            )
        call[known[name.lower()]] = drop_empty(value)
    if call.solver not in (None, "gamultiobj"):
        raise ValueError(f'problem["solver"] must be "gamultiobj", not {call.solver!r}.')
    return Struct(call, seed=seed if call.rngstate is None else call.rngstate)


def _solve(call: Struct, options: OptimOptions) -> Solution:
    """Run the problem that `call` describes, compiled or on the host, and return MATLAB's
    outputs."""
    seed = convert_key_to_seed(read_seed("seed", call.seed))
    problem = translation.make_problem(call, options)
    file = _make_checkpoint(call, options)
    translation.check_algorithm(options)
    options = translation.fill_defaults(problem, options)
    members = Genomes() if options.PopulationType == "custom" else Rows()

    def translate(options: OptimOptions) -> Options:
        """Turn MATLAB's options into the engine's."""
        filled = translation.fill_defaults(problem, options)
        return translation.make_engine_options(
            problem, Context(filled, problem.n_var, call.fun, members)
        )

    settings, monitor = translate(options), Monitor(problem, options, members, translate)
    if options.Display == "diagnose":
        monitor.print_diagnosis()

    def run(problem: Problem) -> Result:
        """Make one run of the problem, watched by the monitor if that is needed."""
        callback = monitor if monitor.is_needed else None
        progress = None if options.Display == "final" else False
        algorithm = {"adaptive": adaptive, "surrogate": surrogate}.get(options.Algorithm, nsga2)
        start = (Task.create(problem, settings, algorithm), read_seed("seed", seed))
        return launch([start], callback, progress, file, single=True)[0]

    def convert(result: Result) -> Solution:
        """Turn a result into the outputs of `gamultiobj`."""
        return _make_solution(problem, result, members, monitor, seed)

    def run_compiled_or_on_host() -> Result:
        """Run compiled if the options, a checkpoint or the functions' answers say so."""
        if isinstance(members, Genomes):
            return run(translation.make_genome_problem(problem, members))
        if options.Compile is not None or options.UseParallel or options.OnError != "raise":
            return run(problem.replace(host=not options.Compile))
        if file and (stored := file.read()):
            return run(problem.replace(host="host" in stored.header["call"]["tasks"][0]))
        with contextlib.suppress(detection.Compilable):
            return run(detection.watch_for_jax(problem, settings))
        return run(problem.replace(host=False))

    try:
        result = run_compiled_or_on_host()
    except BaseException as error:
        if isinstance(partial := getattr(error, "partial_result", None), Result):
            error.partial_result = convert(partial)  # type: ignore[attr-defined]
        raise
    solution = convert(result)
    with attach_partial_result(lambda: solution):
        monitor.finish(result)
    if monitor.options.Display not in ("off", "none"):
        print(solution.output.message)
    return solution


def _make_checkpoint(call: Struct, options: OptimOptions) -> Checkpoint | None:
    """Make the call's checkpoint, which remembers the options that a resumed run may not change."""
    if call.checkpoint is not None and options.PopulationType == "custom":
        raise ValueError(
            'A checkpoint holds only arrays, so it cannot go with PopulationType="custom". '
            "Save state.Population from an OutputFcn."
        )
    settings = {
        name: value for name, value in options.find_changes().items() if name not in _CHANGEABLE
    }
    return make_checkpoint(call.checkpoint, call.checkpoint_interval, settings)


def _classify_problem(problem: Problem, options: OptimOptions) -> str:
    """Return MATLAB's `output.problemtype` for a problem."""
    if problem.ineq is not None:
        return "nonlinearconstr"
    if problem.space.has_linear:
        return "linearconstraints"
    bounded = (
        np.isfinite(np.array([problem.lb, problem.ub])).any()
        and options.PopulationType == "doubleVector"
    )
    return "boundconstraints" if bounded else "unconstrained"


def _make_solution(
    problem: Problem, result: Result, members: Rows, monitor: Monitor, seed: int
) -> Solution:
    """Convert a result to the six outputs of `gamultiobj`."""
    message = names.translate_message(result.message)
    message = message.replace("These points violate", "The first rows of the population violate")
    if monitor.stop_reason:
        reason = f"an output or plot function ({monitor.stop_reason})"
        message = message.replace("the callback", reason)
    population, front = result.population, slice(0 if result.exitflag == -2 else None)
    output = Struct(
        problemtype=_classify_problem(problem, monitor.options),
        rngstate=seed,
        generations=result.generations,
        funccount=result.evaluations + result.gradient_evaluations,
        message=message,
        averagedistance=reports.measure_average_distance(population),
        spread=float(result.history.spread[-1]) if len(population.x) else np.nan,
        maxconstraint=reports.measure_max_constraint(problem, population),
        history=HistoryFields(*result.history),
    )
    if result.credit:
        output.credit = result.credit
    if monitor.window:
        output.attach(figure=monitor.window.figure)
    x, everyone = members.decode(result.x[front]), members.decode(population.x)
    return Solution(
        x, result.f[front], result.exitflag, output, everyone, reports.mask_scores(population)
    )
