"""NSGA-II's loop, with variation that learns which kind of step works on the problem at hand."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax import engine
from moga_jax.algorithms.adaptive import screening, second, shares, variation
from moga_jax.algorithms.adaptive.memory import Memory, Relaxed
from moga_jax.backend import Key, Points
from moga_jax.engine import Algorithm, Rules
from moga_jax.kernels import credit
from moga_jax.kernels.survival.truncation import select_by_hypervolume
from moga_jax.model import Members, Options, Problem, Settings, State


def _sizes(problem: Problem, options: Options, scored: int) -> dict[str, int | None]:
    """About as many generations as members. An archive keeps the front that so few cannot hold."""
    usual, budget = options.population_size, options.max_evaluations
    if budget is None or not options._is_unset("population_size"):
        return {}
    size = max(2 * round(math.sqrt(budget) / 2), 4)
    if size >= usual:
        return {}
    # Under noise an archive would take evaluations to score, and it would void pareto_fraction.
    if problem.stochastic or options.pareto_fraction != 1 or not options._is_unset("archive_size"):
        return {"population_size": size}
    return {"population_size": size, "archive_size": usual}


@engine.sized_by(_sizes)
@engine.declare_workspace(screening.workspace)
def adaptive(problem: Problem, options: Options | None = None) -> Algorithm:
    """The algorithm for problems of an unknown kind. It has no settings to tune.

    It learns during the run which kinds of step work, screens children with a cheap model,
    and thins by hypervolume. With constraints, categories or permutations, a second population
    searches where the first may not stay. `Result.credit` shows which steps paid.
    Unless `population_size` is given, `minimize` and its like fit it to `max_evaluations`.
    """
    return engine.assemble(ADAPTIVE, problem, options)


def _propose(
    problem: Problem, options: Settings, state: State[Memory], key: Key, screens: bool = True
) -> Points:
    problem, options, state = lax.stop_gradient((problem, options, state))
    mated = variation.mating(problem, options, state, key)
    breed = functools.partial(variation.brood, problem, options, state, mated)
    x = screening.screened(problem.space, state, key, breed) if screens else breed(key)
    return variation.finished(problem.space, state, mated, key, x)


def _parents(problem: Problem, options: Settings, state: State[Memory], key: Key) -> Array:
    """A parent in the second population is -1, and so is the second of a step other than SBX."""
    mated = variation.mating(problem, options, state, key)
    pairs = mated.parents.by_child(len(state.x))
    has_both = variation.is_crossed(mated.kinds)[:, None] | np.array([[True, False]])
    return jnp.where((pairs < len(state.x)) & has_both, pairs, -1)


def _accept(problem: Problem, options: Settings, state: State[Memory], children: Members) -> State:
    survivors = engine.survive(
        problem, options, state, engine.merge(children, state), select_by_hypervolume
    )
    seen, new, kept = lax.stop_gradient((state, children, survivors.members))
    success = state.memory.success
    # Other points than those of `ask` say nothing of its steps.
    if len(children.x) == len(state.x) and survivors.rows is not None and state.credit:
        sign, kinds = (
            problem.space.make_signs(state.f.shape[1])[None],
            shares.kinds_of(options, state),
        )
        parents = credit.Parents(seen.f * sign, seen.rank, seen.violation, seen.generation)
        success, gained = credit.update_credit(
            success, parents, new.f * sign, kinds, survivors.rows
        )
        state = state._replace(credit=shares.credited(state.credit, gained))
    relaxed, is_awaited = second.advanced(problem.space, options, seen, new, kept)
    since = jnp.where(is_awaited, state.generation + 1, state.stall.since)
    state = state._replace(memory=Memory(success, relaxed), stall=state.stall._replace(since=since))
    return engine.next_generation(problem, options, state, children, survivors)


def _memory(problem: Problem, options: Settings) -> Memory:
    success = np.zeros(len(shares.KINDS), problem.dtype)
    return Memory._make((success, Relaxed.blank(problem, options)))


_TAKES = ("pareto_fraction", "archive_size", "local_search", "initial_scores", "asynchronous")
ADAPTIVE = Rules(
    "adaptive",
    _TAKES,
    _propose,
    _accept,
    memory=_memory,
    parents=_parents,
    repaired=True,
    meets_equalities=True,
    credits=shares.CREDITS,
    defaults=Options(crossover_rate=1),  # or a tenth of SBX's children would be copies
)
UNSCREENED = ADAPTIVE._replace(propose=functools.partial(_propose, screens=False))
