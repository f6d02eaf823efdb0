"""Which wrappers an algorithm's rules get for a problem, and in which order."""

import functools
from collections.abc import Callable

from moga_jax.engine.rules import Rules
from moga_jax.engine.wrappers import checks, equalities, extra_outputs, local_search, noise, repeats
from moga_jax.evaluation.programs import Programs
from moga_jax.kernels import stop
from moga_jax.model import Problem, Settings, State


def wrapped(rules: Rules, problem: Problem, options: Settings, own_loop: bool) -> Rules:
    """From the inside out. The same wrappers give the same object, so that it is traced once."""
    meets_equalities = rules.meets_equalities if rules.repaired else not rules.steady_state
    searches = options.local_search is not None and "local_search" in rules.takes
    tries = repeats.tries(problem, options, own_loop)
    wrappers: list[tuple[Callable[[Rules], Rules], bool]] = [
        (checks.checked, True),
        (checks.repairing, not rules.repaired),
        (functools.partial(local_search.searching, own_loop), searches),
        # A search promises precise points, and counts only the gradients of the objectives.
        (functools.partial(equalities.meeting, searches), meets_equalities),
        (equalities.counting, meets_equalities and not searches),
        (functools.partial(repeats.avoiding, tries), tries > 0),
        (noise.averaging, problem.stochastic),
        (equalities.scaling, meets_equalities),
        (extra_outputs.carrying, True),
    ]
    chosen = [wrapper for wrapper, wanted in wrappers if wanted]
    return Programs.get_current().compute_once(
        (rules, tries, own_loop, *(wanted for _, wanted in wrappers)),
        lambda: functools.reduce(lambda inner, wrapper: wrapper(inner), chosen, rules),
    )


def with_status(options: Settings, state: State) -> State:
    """For a state that may have stopped under other limits."""
    limits = stop.read_stop_limits(noise.for_the_search(options, state))
    return state._replace(status=stop.find_status(state._replace(aux=None), limits))


def evaluations_left(options: Settings, state: State) -> int:
    """For the search, in a state that is not traced."""
    return int(noise.for_the_search(options, state).max_evaluations) - int(state.evaluations)
