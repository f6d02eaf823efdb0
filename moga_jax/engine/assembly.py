"""Binding rules, a problem and options into an `Algorithm` of compiled functions."""

import functools
from collections.abc import Callable
from typing import NoReturn, TypeVar

import jax
import numpy as np
from jax import Array

from moga_jax.backend import Key, NumericInput, Points, PyTree, UserFunction, context, sum_vector
from moga_jax.backend.shards import call_on_each_shard
from moga_jax.engine import blank, features, generation, operator_calls, out_of_space, scoring
from moga_jax.engine.algorithm import Algorithm, Rules
from moga_jax.engine.operator_calls import BREEDING, CREATING, SURVIVING, needs_python
from moga_jax.engine.wrappers import repeats
from moga_jax.evaluation.calls import Answer
from moga_jax.evaluation.evaluator import Evaluator
from moga_jax.evaluation.programs import Programs, set_precision
from moga_jax.model import Members, Options, Problem, Scores, Settings, State, validation
from moga_jax.model.options import OPERATORS
from moga_jax.model.problem import can_resume_float32, drop_host_args, resolve_maximize
from moga_jax.model.state import name_memory_leaves, restore_memory
from moga_jax.reading import own_loop, settings, told

T = TypeVar("T")
_READ_BY_ALL = (
    *("population_size", "max_generations", "max_evaluations", "max_time", "thinning"),
    *("max_stall_generations", "function_tolerance", "advance_tolerance", "constraint_tolerance"),
    *("initial_population", "initial_range", "creation", "mutation"),
    *("mutation_rate", "mutation_index", "bits", "record_every", "keep_evaluations"),
)


def assemble(rules: Rules, problem: Problem, options: Options | None = None) -> Algorithm:
    """Build the `Algorithm` that follows `rules`. Make the rules once, and not in each call.

    The points that they propose are repaired to the bounds, integers, linear constraints and
    equalities.
    """
    if not isinstance(rules, Rules):
        raise TypeError(f"rules must be a Rules, not {type(rules).__name__}.")
    validation.check_names("Options", rules.takes, Options._static + Options._traced)
    problem, options = settings.check_problem_and_options(problem, options)
    bound = _BoundRules(rules, problem, options)
    if isinstance(options, Settings) or not can_resume_float32(problem):
        return Algorithm._make(getattr(bound, name) for name in Algorithm._fields)
    single = functools.cache(lambda: _BoundRules(rules, problem.replace(dtype="float32"), options))

    def follow_state_precision(name: str) -> UserFunction:
        """Wrap a function of the algorithm, so that it runs in float32 if its state is in
        float32."""

        @functools.wraps(getattr(bound, name))
        def call(*args: object, **named: object) -> object:
            """Call the algorithm's function in the precision of the state that it is given."""
            if _needs_float32(*args, *named.values()):
                return getattr(single(), name)(*args, **named)
            # Outside its 64-bit mode, JAX would round these arrays in the user's next sum.
            found = getattr(bound, name)(*args, **named)
            return found if validation.is_traced(found) else jax.device_get(found)

        return call

    return Algorithm._make(map(follow_state_precision, Algorithm._fields))


def _needs_float32(*arguments: object) -> bool:
    """Tell whether a state is in float32, or the user's own `jit` or `vmap` has no float64."""
    if any(isinstance(state, State) and state.x.dtype == np.float32 for state in arguments):
        return True
    return validation.is_traced(arguments) and not jax.config.jax_enable_x64


class _BoundRules:
    """Rules bound to a problem and its options. Its methods are the fields of `Algorithm`."""

    def __init__(self, rules: Rules, problem: Problem, options: Options) -> None:
        self._timed = options.max_time is not None
        self._own_loop = not isinstance(options, Settings)
        if isinstance(options, Settings):  # the driver has read them
            self._programs, options = (
                Programs.get_current(),
                settings.refit_settings(problem, options),
            )
        else:
            self._programs = Programs()
            problem, options = own_loop.read_for_own_loop(
                self._programs, problem, options, rules.sizing
            )
        with self._programs.activate():
            self._rules = features.wrap_rules(rules, problem, options, self._own_loop)
        self._problem, self._options = problem, _configure_options(self._rules, problem, options)
        self._traced = drop_host_args(problem)
        self._asked: Points | None = None

    def prepare(self, key: Key) -> State:
        """Create the first population, without evaluating it."""
        problem = self._problem
        mutates = (
            repeats.choose_retries(problem, self._options, self._own_loop) and problem.integers
        )
        state = self._call(generation.prepare, CREATING + ("mutation",) * bool(mutates), key)
        return state._replace(names=state.names or problem.headings) if self._own_loop else state

    def init(self, key: Key) -> State:
        """Create and evaluate the first population."""
        return self._call_with_evaluation("init", generation.init, OPERATORS, key)

    def ask(self, state: State, key: Key) -> Points:
        """Return the next points to evaluate."""
        if self._options.batch and isinstance(state, State) and blank.is_blank(state):
            with set_precision(self._problem):
                return jax.numpy.asarray(state.x)  # which has another shape than what follows
        x = self._call(generation.propose, BREEDING, state, key)
        self._asked = None if validation.is_traced(x) else x
        return x

    def tell(
        self,
        state: State,
        x: object,
        f: object,
        ineq: NumericInput = None,
        eq: NumericInput = None,
        aux: PyTree = None,
    ) -> State:
        """Return the next state, given some points and their scores."""
        if isinstance(f, Scores):
            f, ineq, eq = f.f, f.ineq if ineq is None else ineq, f.eq if eq is None else eq
        with set_precision(self._problem):
            read = told.read_told(self._problem, state, x, (f, ineq, eq, aux), self._asked)
            return self._call(_tell_any if self._own_loop else _tell, SURVIVING, *read)

    def step(self, state: State, key: Key) -> State:
        """Advance the state by one generation."""
        return self._call_with_evaluation("step", generation.step, OPERATORS, state, key)

    def run(self, state: State, key: Key) -> State:
        """Advance the state until a stop condition holds, and finish it."""
        return self._call_with_evaluation("run", _run, OPERATORS, state, key)

    def finish(self, state: State) -> State:
        """Run the last local search, and resample a noisy front."""
        if Evaluator.find_active(self._problem):  # the driver makes its calls, from Python
            return _call_on_state(_finish, False, self._rules, self._problem, self._options, state)
        return self._call_with_evaluation("finish", _finish, (), state)

    def parents(self, state: State, key: Key) -> Array:
        """Return the (N, 2) members from which `ask` makes each child."""
        return self._call(_find_parents, ("selection",), state, key)

    def _call_with_evaluation(
        self, name: str, part: Callable[..., State], roles: tuple[str, ...], *args: State | Key
    ) -> State:
        """Call a part that evaluates points, or raise an error if that cannot be compiled."""
        if needs_python(self._problem, self._options, "evaluation", *roles):
            raise TypeError(
                f"{name} is compiled, so it cannot call a host=True function or an on_host "
                "operator. Use minimize, or start from prepare(key) and use ask and tell."
            )
        if self._timed and part is _run:
            raise ValueError("run cannot read a clock. Leave max_time out, or use minimize.")
        return self._call(part, roles, *args)

    def _call(self, part: Callable[..., T], roles: tuple[str, ...], *args: object) -> T:
        """Call a part of a generation: compiled, unless an operator in one of `roles` is plain
        Python."""
        problem, options, programs = self._problem, self._options, self._programs
        starts = part in (generation.prepare, generation.init)
        function: Callable[..., T] = part if starts else _call_on_state
        bound = (self._rules,) if starts else (part, self._own_loop, self._rules)
        with set_precision(problem), context.disable_debug_flags():
            # The driver compiles these by itself. A `jit` between would take time to trace, and
            # hide what a step leaves unchanged.
            is_inside = not self._own_loop and part in (generation.step, generation.prepare)
            if is_inside or needs_python(problem, options, *roles):
                with programs.activate():
                    return function(*bound, problem, options, *args)
            return call_on_each_shard(programs.jit(function, *bound), self._traced, options, *args)


def _configure_options(rules: Rules, problem: Problem, options: Settings) -> Settings:
    """Apply the rules' defaults and `configure`, and raise an error for an option that they
    ignore."""
    if rules.defaults is not None:
        options = options.apply_defaults(rules.defaults)
    own = rules.configure(problem, options)
    own = (
        settings.refit_settings(problem, own)
        if isinstance(own, Settings)
        else settings.fit_settings(problem, own)
    )
    own = own.updated(chosen=options.chosen)  # the rules may set what a user may not
    if own.chosen is not None:
        for name, value in own.chosen.items():
            # JAX turns every number of an Options into an array, so such a one may be a default.
            default_like = getattr(value, "shape", None) == ()
            if name not in (*_READ_BY_ALL, *rules.takes) and not default_like:
                raise ValueError(
                    f"{rules.name} does not use {name}. Leave it out, or choose another algorithm."
                )
        operator_calls.check_operators(problem.space, own)
    return own


def _call_on_state(
    part: UserFunction,
    own_loop: bool,
    rules: Rules,
    problem: Problem,
    options: Settings,
    state: State,
    *rest: object,
) -> PyTree:
    """Check a state that the user holds, or has read from a file, and call `part` on it."""
    _check_state(problem, options, state)
    if state.f.shape[-1] or part in (_tell, _tell_any):
        problem = resolve_maximize(problem, state.names)
    if own_loop:
        state = out_of_space.fail_outside_state(problem.space, state)
    if is_guarded := own_loop and validation.is_traced(state):
        problem = _refuse_derivative(problem)
    like = rules.memory(problem, options)
    answer = part(rules, problem, options, restore_memory(state, like), *rest)
    if is_guarded and isinstance(answer, State):  # the functions may close over a tracer too
        answer = answer._replace(**_refuse_derivative(Members.of(answer))._asdict())
    # A loop needs its state back in the form that it gave.
    if isinstance(answer, State) and (names := name_memory_leaves(state, like)):
        return answer._replace(memory=dict(zip(names, jax.tree.leaves(answer.memory), strict=True)))
    return answer


@jax.custom_jvp
def _refuse_derivative(arrays: T) -> T:
    """Return the arrays as they are, but raise an error if JAX differentiates through them."""
    return arrays


@_refuse_derivative.defjvp
def _explain_no_derivative(primals: object, tangents: object) -> NoReturn:
    """Raise the error that says why a generation cannot be differentiated, and what to use."""
    raise TypeError(
        "A generation has no useful derivative: it picks points by comparing them, so JAX would "
        "see none of how the front moves. Use moga_jax.sensitivity(problem, refine(problem, "
        "result)). To hold the run fixed, give it its inputs through jax.lax.stop_gradient."
    )


def _check_state(problem: Problem, options: Settings, state: State) -> None:
    """Raise an error unless `state` is one `State` of the right shape and dtype."""
    if not isinstance(state, State):
        raise TypeError(f"state must come from init, step or tell, not be {type(state).__name__}.")
    shape = (options.population_size, problem.n_var)
    if state.x.shape != shape or state.x.dtype != problem.dtype:
        raise ValueError(
            f"state.x is {state.x.dtype}{state.x.shape}, but this problem and these options need "
            f"{problem.dtype}{shape}. For a batch of states use jax.vmap; for float64 under your "
            "own transformations, call them inside `with jax.enable_x64():`."
        )


def _tell(
    rules: Rules, problem: Problem, options: Settings, state: State, x: Points, given: Answer
) -> State:
    """Accept the points that `ask` returned, with their `given` scores."""
    state, children = scoring.complete_told(problem, options, state, x, given)
    return generation.accept(rules, problem, options, state, children)


def _tell_any(
    rules: Rules, problem: Problem, options: Settings, state: State, x: Points, given: Answer
) -> State:
    """Accept points that need not come from `ask`. Those outside the search space rank last."""
    state, children = scoring.complete_told(problem, options, state, x, given)
    if options.batch:  # a surrogate learns from points outside the space too
        return generation.accept(rules, problem, options, state, children)
    kept = out_of_space.fail_outside_members(problem.space, Members.of(children))
    found = Answer(Scores(*kept[1:]), children.aux)
    new = generation.accept(
        rules, problem, options, state, scoring.Children.from_answer(kept.x, found)
    )
    return new._replace(failures=state.failures + sum_vector(jax.numpy.isnan(children.f).any(1)))


def _run(rules: Rules, problem: Problem, options: Settings, state: State, key: Key) -> State:
    """Run a state to its end, after checking its status against the present limits."""
    return generation.run(rules, problem, options, features.update_status(options, state), key)


def _finish(rules: Rules, problem: Problem, options: Settings, state: State) -> State:
    """Apply the rules' `finish` to a state."""
    return rules.finish(problem, options, state)


def _find_parents(
    rules: Rules, problem: Problem, options: Settings, state: State, key: Key
) -> Array:
    """Return the (N, 2) parents of each child, or raise an error if the rules do not report
    them."""
    if rules.parents is None:
        raise TypeError(f"{rules.name} does not report parents.")
    return rules.parents(problem, options, state, key)
