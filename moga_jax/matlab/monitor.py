"""Everything that watches a run: Display, OutputFcn and PlotFcn."""

import time
from collections.abc import Callable
from copy import deepcopy

import numpy as np

from moga_jax.matlab import names, plots, reports
from moga_jax.matlab.genomes import Genomes, Rows
from moga_jax.matlab.options import DEFAULTS, OptimOptions, optimoptions
from moga_jax.matlab.window import Window
from moga_jax.model import Options, Problem, validation
from moga_jax.results.result import Result
from moga_jax.results.solution import Struct
from moga_jax.run.driver.callback import Progress

_FIXED = (
    "Algorithm",
    "PopulationSize",
    "PopulationType",
    "UseVectorized",
    "UseParallel",
    "Compile",
    "OnError",
    "PlotFcn",
    "ArchiveSize",
)


class Monitor:
    """The engine's callback for one call of `gamultiobj`."""

    def __init__(
        self,
        problem: Problem,
        options: OptimOptions,
        members: Rows,
        translate: Callable[[OptimOptions], Options],
    ) -> None:
        self.options, self.stop_reason = options, ""
        self._problem, self._members, self._translate = problem, members, translate
        self._state: Struct | None = None
        self._started = time.time()
        shown = names.read_handles("PlotFcn", options.PlotFcn, plots.BUILTINS)
        self.window = Window(shown) if shown else None

    @property
    def is_needed(self) -> bool:
        """Whether anything watches each generation.

        If not, many generations run in one compiled call.
        """
        chatty = self.options.Display in ("iter", "diagnose")
        return bool(
            chatty or self.options.OutputFcn or self.window or isinstance(self._members, Genomes)
        )

    def print_diagnosis(self) -> None:
        """Print the problem's sizes and the changed options, for `Display="diagnose"`."""
        problem = self._problem
        counts = {
            "Variables": problem.n_var,
            "Integer variables": len(problem.integers),
            "Finite bounds": int(np.isfinite(np.array([problem.lb, problem.ub])).sum()),
            "Linear inequalities": 0 if problem.b is None else len(problem.b),
            "Linear equalities": 0 if problem.b_eq is None else len(problem.b_eq),
            "Nonlinear constraints": "no" if problem.ineq is None else "yes",
        }
        changed = {
            name: self.options[name] for name in DEFAULTS if name in self.options.find_changes()
        }
        print("Diagnostic information")
        print(*(f"  {name}: {value}" for name, value in (counts | changed).items()), sep="\n")

    def __call__(self, progress: Progress) -> bool | Options:
        """Report a generation, and return True to stop, new options to change the run, or False."""
        population, generation = progress.population, progress.generation
        state = reports.make_state(
            population, generation, progress.evaluations, progress.spread, self._members
        )
        self._members.keep_only(population.x)
        if self.options.Display in ("iter", "diagnose"):
            if generation % 30 == 0:
                print(
                    f"\n{'Generation':>10}{'Func-count':>12}{'Average distance':>18}{'Spread':>14}"
                )
            print(
                f"{generation:10}{state.FunEval:12}"
                f"{state.AverageDistance:18.6g}{state.Spread:14.6g}"
            )
        if not (self.options.OutputFcn or self.window):
            return False
        parents = progress.parents()
        crossed, known = parents[:, 1] >= 0, parents[:, 0] >= 0
        state.update(
            StartTime=self._started,
            Selection=np.r_[parents[crossed].ravel(), parents[known & ~crossed, 0]],
        )
        self._state = state
        if self.window:
            self.window.record.add(
                progress, parents, reports.measure_max_constraint(self._problem, population)
            )
        before = self.options
        self._notify("iter" if generation else "init")
        return bool(self.stop_reason) or (
            self.options is not before and self._translate(self.options)
        )

    def finish(self, result: Result) -> None:
        """Call the output and plot functions a last time, with the result that is returned.

        An archive or HybridFcn may have changed it since the last generation.
        """
        if self._state is not None:
            counts = result.generations, result.evaluations, self._state.Spread
            self._state.update(
                reports.make_state(result.population, *counts, self._members),
                StopFlag=self._state.StopFlag,
            )
            if self.window:
                self.window.record.front = result.f[: 0 if result.exitflag == -2 else None]
            self._notify("done")

    def _notify(self, flag: str) -> None:
        """Call each output and plot function with `flag`, and take over what they change."""
        assert self._state is not None
        state = self._state
        kept = deepcopy({name: state[name] for name in ("Population", "Score")})
        for output in names.read_handles("OutputFcn", self.options.OutputFcn, {}):
            answer = output.function(optimoptions(self.options), state, flag, *output.parameters)
            if isinstance(answer, tuple | list) and len(answer) == 3:
                answer, options, changed = answer
                if changed:
                    self._change_options(optimoptions(options))
            state = _read_state("OutputFcn", answer, state)
        if self.window and (flag == "done" or state.Generation % self.options.PlotInterval == 0):
            for answer in self.window.update(self.options, state, flag):
                state = _read_state("PlotFcn", answer, state)
        if isinstance(state.Score, np.ndarray) and not all(
            _is_unchanged(state[n], v) for n, v in kept.items()
        ):
            validation.warn("Changing state.Population or state.Score has no effect on the run.")
        if self.window and self.window.stopped:
            state.StopFlag = "the Stop button"
        if flag != "done" and np.size(state.StopFlag) and np.all(state.StopFlag):
            self.stop_reason = str(state.StopFlag)
        self._state = state

    def _change_options(self, options: OptimOptions) -> None:
        """Take over an output function's options, or raise an error if it changed a fixed one."""
        for name in _FIXED:
            if options[name] != self.options[name]:
                raise ValueError(f"An OutputFcn cannot change {name} during a run.")
        self.options = options


def _is_unchanged(now: np.ndarray, before: object) -> bool:
    """Tell whether a numeric array is what it was. Anything else counts as unchanged."""
    if not isinstance(before, np.ndarray) or before.dtype.hasobject:
        return True
    return np.array_equal(now, before, equal_nan=before.dtype.kind == "f")


def _read_state(option: str, answer: object, state: Struct) -> Struct:
    """Return the state that an output or plot function returned, or `state` if it returned None."""
    if answer is not None and not isinstance(answer, dict):
        wanted = "(state, options, optchanged)" if option == "OutputFcn" else "state"
        raise TypeError(f"{option} must return {wanted}, or nothing, not {answer!r}.")
    return state if answer is None else Struct(answer)
