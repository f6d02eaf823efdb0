"""The wrapper for stochastic functions, under which a point's scores are the mean of its samples.

Part of each generation resamples good members, so that a lucky sample does not last (after
Fieldsend and Everson, 2015). The wrapper's own state is `State.noise`.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from moga_jax.backend import AnyArray, Array0d, Key, PerMember, Points, take
from moga_jax.engine import rescoring, scoring, survival
from moga_jax.engine.algorithm import Rules
from moga_jax.engine.rescoring import (
    LAST_SHARE,
    LEAST_ROUNDS,
    MOST_ROUNDS,
    concatenate_scores,
    replace_scores,
)
from moga_jax.kernels import prng
from moga_jax.kernels.equal import find_rows
from moga_jax.kernels.noise import average_copies
from moga_jax.kernels.prng import Stream
from moga_jax.model import Archive, Members, Options, Problem, Scores, Settings, State, is_traced
from moga_jax.model.state import Noise, count_held_members, get_elite, get_held_members

T = TypeVar("T")

# The share of a generation that resamples members grows between these. Early gains are far
# larger than the noise, so new points are worth more then.
_LEAST_RESAMPLED, _MOST_RESAMPLED, _GROWTH = 0.1, 0.5, 0.004


def add_resampling(rules: Rules) -> Rules:
    """Wrap rules so that they see mean scores, resample good members, and rescore the last
    front."""

    def configure(problem: Problem, options: Settings) -> Options:
        """Configure the inner rules, and check that they and the budget allow resampling."""
        own = rules.configure(problem, options)
        if options.chosen is not None:  # or the driver has set them, perhaps to fit a time limit
            _check(rules, own)
        return own

    def start(problem: Problem, options: Settings, state: State, key: Key) -> State:
        """Start a run with a key for the noise, and no samples."""
        key_data = prng.get_key_data(prng.derive_stream(key, Stream.EVALUATIONS))
        error = np.zeros((len(get_elite(state).x), 0), state.x.dtype)
        noise = Noise(key_data, np.zeros(count_held_members(state), np.int32), error)
        return rules.start(problem, options, state._replace(noise=noise), key)

    def propose(problem: Problem, options: Settings, state: State, key: Key) -> Points:
        """Propose children, some of which give way to members that are sampled again."""
        x = rules.propose(problem, options, state, key)
        return x if options.batch else _mix_in_resampling(state, x)  # a few points are all needed

    def accept(problem: Problem, options: Settings, state: State, children: Members) -> State:
        """Average the new samples into each point's scores, and accept the children."""
        state, children, samples = _average_samples(state, children)
        new = rules.accept(problem, reserve_resampling_budget(options, state), state, children)
        return _move_sample_counts(state, new, children.x, samples)

    def finish(problem: Problem, options: Settings, state: State) -> State:
        """Finish a run, and score its front by new samples."""

        def evaluate_samples(x: Points, number: Array0d) -> Scores:
            return scoring.evaluate_points(problem, state, x, number).scores

        new = rules.finish(problem, options, state)
        if get_held_members(new).x is not get_held_members(state).x:
            new = _move_sample_counts(state, new)
        return _move_sample_counts(
            new, rescoring.resample_front(problem.space, options, new, evaluate_samples)
        )

    return rules._replace(
        configure=configure, start=start, propose=propose, accept=accept, finish=finish
    )


def reserve_resampling_budget(options: Settings, state: State) -> Settings:
    """Return the options with a budget that leaves enough to resample the last front."""
    if state.noise is None:
        return options
    size, budget = len(get_elite(state).x), options.max_evaluations
    rounds = (budget // (LAST_SHARE * size)).clip(LEAST_ROUNDS, MOST_ROUNDS)
    return options.updated(max_evaluations=budget - rounds * size)


def _check(rules: Rules, options: Options) -> None:
    """Raise an error for rules, or a budget, with which a noisy front cannot be resampled."""
    if rules.steady_state:
        raise ValueError(
            f"{rules.name} evaluates one point at a time and never returns to one, so it cannot "
            "take stochastic=True. Choose another algorithm."
        )
    budget, size = options.max_evaluations, options.archive_size or options.population_size
    needed = options.population_size + LEAST_ROUNDS * size
    if budget is not None and not is_traced(budget) and budget < needed:
        raise ValueError(
            f"With stochastic=True, max_evaluations must cover the first population and the "
            f"resampling of the front, which is {needed}, not {budget}. Raise it, or lower "
            "population_size."
        )


def _move_sample_counts(
    old: State, new: State, x: Points | None = None, samples: PerMember | None = None
) -> State:
    """Give the `new` state each member's count of samples, from the `old` state and the points
    `x`."""
    assert old.noise is not None and new.noise is not None
    points, counts = get_held_members(old).x, jnp.asarray(old.noise.samples)
    if x is not None and samples is not None:
        points, counts = jnp.concatenate([x, points]), jnp.concatenate([samples, counts])
    found = counts.at[find_rows(points, get_held_members(new).x)].get(mode="fill", fill_value=1)
    return new._replace(noise=new.noise._replace(samples=jnp.maximum(found, 1)))


def _mix_in_resampling(state: State, x: Points) -> Points:
    """Replace the last children by members that have good ranks and few samples."""
    assert state.noise is not None
    share = jnp.clip(_GROWTH * state.generation.astype(x.dtype), _LEAST_RESAMPLED, _MOST_RESAMPLED)
    wait = state.noise.samples[: len(state.x)].astype(x.dtype) * state.rank.astype(x.dtype) ** 2
    order = jnp.argsort(jnp.where(state.violation < np.inf, wait, np.inf))[: len(x)]
    again = np.arange(len(x), dtype=x.dtype) < share * len(x)
    return jnp.where(again[::-1, None], take(state.x, order[::-1]), x)


def _average_samples(state: State, children: Members) -> tuple[State, Members, PerMember]:
    """Give the state and the children each point's mean scores, and return the children's counts
    too.

    A failed evaluation is left out of a mean.
    """
    assert state.noise is not None
    everyone, told = survival.merge(children, get_held_members(state)), len(children.x)
    size, samples = len(everyone.x), jnp.asarray(state.noise.samples, np.int32)
    mean, counts, copies = average_copies(
        *lax.stop_gradient((everyone.x, concatenate_scores(everyone))), samples
    )

    def update_means(part: T, rows: AnyArray | None = None) -> T:
        """Replace a set of members' scores by their new means, and leave anything else alone."""
        if not isinstance(part, Members | Archive | State) or part.x.shape[1] != state.x.shape[1]:
            return part
        rows, own = (
            find_rows(everyone.x, part.x) if rows is None else rows,
            concatenate_scores(Members.of(part)),
        )
        known = (rows < size) & ~jnp.isnan(own).any(1)
        return replace_scores(part, jnp.where(known[:, None], mean.at[rows].get(mode="clip"), own))

    rows = np.arange(told, size, dtype=np.int32)
    new = update_means(state, rows[: len(state.x)])._replace(
        archive=update_means(state.archive, rows[len(state.x) :]),
        memory=jax.tree.map(
            update_means, state.memory, is_leaf=lambda part: isinstance(part, Members)
        ),
        noise=Noise(state.noise.key, counts[told:], jnp.full_like(state.noise.error, np.nan)),
    )
    found = mean[:told]
    if state.island.size:  # or resampling would carry a member to another island
        found = jnp.where(copies[:told, None] > 0, np.nan, found)
    return new, replace_scores(children, found), counts[:told]
