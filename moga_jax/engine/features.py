"""Which wrappers an algorithm's rules get for a problem, and in which order."""

import functools
from collections.abc import Callable

from moga_jax.engine.algorithm import Rules
from moga_jax.engine.wrappers import checks, equalities, extra_outputs, local_search, noise, repeats
from moga_jax.evaluation.programs import Programs
from moga_jax.kernels import stop
from moga_jax.model import Problem, Settings, State


def wrap_rules(rules: Rules, problem: Problem, options: Settings, own_loop: bool) -> Rules:
    """Wrap rules in the features that the problem needs, listed from the innermost outward.

    The same wrappers give the same object, so that it is traced once.
    """
    meets_equalities = rules.meets_equalities if rules.repaired else not rules.steady_state
    searches = options.local_search is not None and "local_search" in rules.takes
    tries = repeats.choose_retries(problem, options, own_loop)
    wrappers: list[tuple[Callable[[Rules], Rules], bool]] = [
        (checks.add_shape_checks, True),
        (checks.add_repair, not rules.repaired),
        (functools.partial(local_search.add_gradient_search, own_loop), searches),
        # A search promises precise points, and counts only the gradients of the objectives.
        (functools.partial(equalities.add_projection, searches), meets_equalities),
        (equalities.add_jacobian_count, meets_equalities and not searches),
        (functools.partial(repeats.add_duplicate_elimination, tries), tries > 0),
        (noise.add_resampling, problem.stochastic),
        (equalities.add_tolerance_scaling, meets_equalities),
        (extra_outputs.add_extra_outputs, True),
    ]
    chosen = [wrapper for wrapper, wanted in wrappers if wanted]
    return Programs.get_current().compute_once(
        (rules, tries, own_loop, *(wanted for _, wanted in wrappers)),
        lambda: functools.reduce(lambda inner, wrapper: wrapper(inner), chosen, rules),
    )


def update_status(options: Settings, state: State) -> State:
    """Work out a state's status anew, since it may have stopped under other limits."""
    limits = stop.read_stop_limits(noise.reserve_resampling_budget(options, state))
    return state._replace(status=stop.find_status(state._replace(aux=None), limits))


def count_evaluations_left(options: Settings, state: State) -> int:
    """Count the evaluations that the search may still spend. The state must not be traced."""
    return int(noise.reserve_resampling_budget(options, state).max_evaluations) - int(
        state.evaluations
    )
