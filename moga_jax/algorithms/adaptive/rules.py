"""NSGA-II's loop, with adaptive operator selection, pre-screening and a second population."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax import engine
from moga_jax.algorithms.adaptive import operator_selection, screening, second_population, variation
from moga_jax.algorithms.adaptive.memory import Memory, SecondPopulation
from moga_jax.backend import Key, Points
from moga_jax.engine import Algorithm, Rules
from moga_jax.kernels import credit
from moga_jax.kernels.survival.truncation import select_by_hypervolume
from moga_jax.model import Members, Options, Problem, Settings, State


def _choose_sizes(problem: Problem, options: Options, scored: int) -> dict[str, int | None]:
    """Fit the population to the budget, for about as many generations as members.

    An archive then keeps the front that so few members cannot hold.
    """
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


@engine.sized_by(_choose_sizes)
@engine.declare_workspace(screening.count_workspace)
def adaptive(problem: Problem, options: Options | None = None) -> Algorithm:
    """Build the algorithm for problems of an unknown kind. It has no settings to tune.

    It learns during the run which variation operators work, screens children with a cheap model,
    and prunes by hypervolume. With constraints, categories or permutations, a second population
    searches where the first may not stay. `Result.credit` shows which operators helped.
    Unless `population_size` is given, `minimize` and its like fit it to `max_evaluations`.

    A resumed run keeps the size with which it began.

    Its `sbx` mutates only whole numbers, and `Result.credit` counts the gains of `mutation` and
    `redraw` under it. Those two get more children after half of `max_stall_generations` without an
    advance. In place of a difference, a category is copied from another member, and a permutation
    has a stretch reversed or moved, or two entries exchanged. A mutation of your own may be called
    several times in a generation.

    Convergence waits for up to twelve turns of the categories. With a permutation it waits while
    the hill climbers gain, and there is no screening, adaptive penalty or rotation of categories.
    """
    return engine.assemble(ADAPTIVE, problem, options)


def _propose(
    problem: Problem, options: Settings, state: State[Memory], key: Key, screens: bool = True
) -> Points:
    """Choose parents and operators, breed and screen the children, and repair them."""
    problem, options, state = lax.stop_gradient((problem, options, state))
    mated = variation.plan_mating(problem, options, state, key)
    breed = functools.partial(variation.breed, problem, options, state, mated)
    x = screening.breed_and_screen(problem.space, state, key, breed) if screens else breed(key)
    return variation.finish_children(problem.space, state, mated, key, x)


def _find_parents(problem: Problem, options: Settings, state: State[Memory], key: Key) -> Array:
    """Return each child's (N, 2) parents.

    One in the second population is -1, and so is the second parent of any step but SBX.
    """
    mated = variation.plan_mating(problem, options, state, key)
    pairs = mated.parents.by_child(len(state.x))
    has_both = variation.is_crossed(mated.kinds)[:, None] | np.array([[True, False]])
    return jnp.where((pairs < len(state.x)) & has_both, pairs, -1)


def _accept(problem: Problem, options: Settings, state: State[Memory], children: Members) -> State:
    """Select survivors by hypervolume, credit the operators, and advance the second population."""
    survivors = engine.survive(
        problem, options, state, engine.merge(children, state), select_by_hypervolume
    )
    seen, new, kept = lax.stop_gradient((state, children, survivors.members))
    success = state.memory.success
    # Other points than those of `ask` say nothing of its steps.
    if len(children.x) == len(state.x) and survivors.rows is not None and state.credit:
        sign, kinds = (
            problem.space.make_signs(state.f.shape[1])[None],
            operator_selection.assign_kinds(options, state),
        )
        parents = credit.Parents(seen.f * sign, seen.rank, seen.violation, seen.generation)
        success, gained = credit.update_credit(
            success, parents, new.f * sign, kinds, survivors.rows
        )
        state = state._replace(credit=operator_selection.add_credit(state.credit, gained))
    relaxed, is_awaited = second_population.advance(problem.space, options, seen, new, kept)
    since = jnp.where(is_awaited, state.generation + 1, state.stall.since)
    state = state._replace(memory=Memory(success, relaxed), stall=state.stall._replace(since=since))
    return engine.next_generation(problem, options, state, children, survivors)


def _make_memory(problem: Problem, options: Settings) -> Memory:
    """Make the first `State.memory`: no credit, and an empty second population."""
    success = np.zeros(len(operator_selection.KINDS), problem.dtype)
    return Memory._make((success, SecondPopulation.make_empty(problem, options)))


_TAKES = ("pareto_fraction", "archive_size", "local_search", "initial_scores", "asynchronous")
ADAPTIVE = Rules(
    "adaptive",
    _TAKES,
    _propose,
    _accept,
    memory=_make_memory,
    parents=_find_parents,
    repaired=True,
    meets_equalities=True,
    credits=operator_selection.CREDITS,
    defaults=Options(crossover_rate=1),  # or a tenth of SBX's children would be copies
)
UNSCREENED = ADAPTIVE._replace(propose=functools.partial(_propose, screens=False))
