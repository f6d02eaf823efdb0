"""The state that one generation hands to the next.

N is the population size, n the number of variables and m the number of objectives.
"""

import enum
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from moga_jax.backend import AnyArray, Constraints, Objectives, PerMember, Points, PyTree, take
from moga_jax.backend.xla import concatenate_rows


class Status(enum.IntEnum):
    """Why a run stopped.

    The first four can appear in `State.status`, and the driver sets the rest.
    """

    RUNNING = 0
    CONVERGED = 1
    MAX_GENERATIONS = 2
    MAX_EVALUATIONS = 3
    MAX_TIME = 4
    CALLBACK = 5
    INTERRUPTED = 6


class Scores(NamedTuple):
    """Objectives and constraints together.

    Return one from `fun` when a single simulation gives both, in place of passing `ineq` and `eq`.
    `ineq` may return one too, with `f` left out, to give both kinds of constraint at once.
    """

    f: PyTree = None
    ineq: PyTree = None
    eq: PyTree = None


class Members(NamedTuple):
    """Points with their objectives and constraints, one row for each point."""

    x: Points
    f: Objectives
    ineq: Constraints
    eq: Constraints

    @classmethod
    def of(cls, source: "Members | Archive | State") -> "Members":
        """Take the points and scores of a state or an archive."""
        return cls(source.x, source.f, source.ineq, source.eq)

    @classmethod
    def blank(cls, count: int, n_var: int, dtype: np.dtype) -> "Members":
        """Make `count` members of zeros, whose scores have no columns yet."""
        return cls._make(np.zeros((count, width), dtype) for width in (n_var, 0, 0, 0))

    def take(self, rows: AnyArray) -> "Members":
        """Return the members at the indices `rows`."""
        return Members(*(take(part, rows) for part in self))


class Archive(NamedTuple):
    """The best points of a whole run, with the fields of `State`. Empty rows have NaN scores."""

    x: Points
    f: Objectives
    ineq: Constraints
    eq: Constraints
    violation: PerMember
    rank: PerMember
    distance: PerMember


class Stall(NamedTuple):
    """The memory of the convergence test. Objectives are signed for minimising."""

    extremes: Array  # (m, m) the best front point for each objective, to see the ends move
    change: Array  # () changes in spread, halved for each generation of age
    recent: Array  # (slots,) a ring of spreads, for their mean
    snapshot: Array  # (N, m) the front when it last advanced; other rows are inf
    since: Array  # () the generation at which the window last restarted
    first: AnyArray  # (m,) the best values of the first front
    leader: AnyArray  # (n,) the first point of the snapshot
    # (m,) 1 once a member has been below 0 with no continuous variable on a bound other than 0
    goes_negative: AnyArray


@jax.tree_util.register_static
class Names(tuple[str, ...]):
    """The objectives' names, which pass through JAX as they are."""


class Noise(NamedTuple):
    """The state of a run on a stochastic function."""

    key: AnyArray  # (2,) uint32, from which each evaluation's key is made
    # (population and archive,) how many evaluations each point's scores are the mean of
    samples: AnyArray
    error: AnyArray  # (elite, m) the standard errors of a front that was resampled, else NaN


Memory = TypeVar("Memory")


class State(NamedTuple, Generic[Memory]):
    """A population, sorted best first, and the counts of its run.

    Attributes:
        x: (members, n_var).
        f: (members, objectives), in the signs of the user's function.
        ineq: Each member's inequalities, and likewise `eq`.
        violation: 0 for a feasible member, and inf for one with a NaN.
        rank: From 1, by constrained domination.
        distance: The crowding distance within the rank.
        generation: 0 for the first population, and -1 before it is evaluated.
        evaluations: Points evaluated so far.
        spread: The spread statistic.
        archive: With `archive_size`, the best points of the whole run.
        status: A `Status`.
        memory: What the algorithm keeps for itself.
    """

    x: Points
    f: Objectives  # in the user's signs
    ineq: Constraints  # (N, inequalities) kept so that no report has to evaluate again
    eq: Constraints  # (N, equalities)
    violation: PerMember  # (N,) 0 for a feasible member; inf for a NaN objective or constraint
    rank: PerMember  # (N,) from 1, among parents and children together
    distance: PerMember  # (N,) crowding distance within the rank
    island: Array  # (N,) the subpopulation of each member, or (0,) if there is just one
    generation: Array  # () 0 for the first population, and -1 before it is evaluated
    evaluations: Array  # ()
    gradient_evaluations: Array  # ()
    failures: Array  # () evaluations that gave a NaN objective
    spread: Array  # ()
    step: Array  # () the step length of the adaptive mutations, as a share of the range
    stall: Stall
    archive: Archive | None
    status: Array  # () a `Status`
    memory: Memory = None  # type: ignore[assignment]  # an algorithm's own, from `Rules.memory`
    eq_scale: AnyArray | None = None  # (equalities,) where children are moved onto them
    credit: dict[str, Array] | None = None  # () each: what each kind of step has gained
    names: Names | None = None
    # The extra outputs, with a row for each member of the population and the archive.
    aux: PyTree = None
    noise: Noise | None = None
    unused: AnyArray | None = None  # (2,) counts of prior trials: failed, and outside the space
    pending: Points | None = None  # for `ask` alone: the points under way, and then rows of NaN
    converged: AnyArray | None = None  # for each row of the elite, once its front has been refined


def get_elite(state: State) -> State | Archive:
    """Return the part of a state from which the front is taken: its archive, or else itself."""
    return state if state.archive is None else state.archive


def count_held_members(state: State) -> int:
    """Count the rows of the population and the archive together."""
    return len(state.x) + (0 if state.archive is None else len(state.archive.x))


def get_held_members(state: State) -> Members:
    """Return the members that a state holds: the population, and then the archive."""
    if state.archive is None:
        return Members.of(state)
    return concatenate_rows(Members.of(state), Members.of(state.archive))


def name_memory_leaves(state: State, like: object) -> list[str]:
    """Return the keys under which a file holds the leaves of an algorithm's memory such as `like`.

    A file holds no classes, so a memory is loaded as a dict. The list is empty if the memory needs
    no restoring.
    """
    if not isinstance(state.memory, dict) or isinstance(like, dict):
        return []
    paths = (path for path, _ in jax.tree.leaves_with_path(like))
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]


def restore_memory(state: State, like: object) -> State:
    """Return a loaded state with its memory turned from a dict into the class of `like`."""
    if not (names := name_memory_leaves(state, like)):
        return state
    if not set(names) <= state.memory.keys():
        raise ValueError("This state is from another algorithm. Use the one that made it.")
    return state._replace(
        memory=jax.tree.unflatten(jax.tree.structure(like), map(state.memory.get, names))
    )
