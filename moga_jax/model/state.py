"""What one generation hands to the next. N is the population size, n the number of variables
and m the number of objectives."""

import enum
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from moga_jax.backend import AnyArray, Objectives, Points, PyTree, take
from moga_jax.backend.xla import concatenate_rows


class Status(enum.IntEnum):
    """Why a run stopped. The first four can ride in `State.status`; the driver adds the rest."""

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
    """Points and their scores, a row a point."""

    x: Points
    f: Objectives
    ineq: Array
    eq: Array

    @classmethod
    def of(cls, source: "Members | Archive | State") -> "Members":
        return cls(source.x, source.f, source.ineq, source.eq)

    @classmethod
    def blank(cls, count: int, n_var: int, dtype: np.dtype) -> "Members":
        """Room for `count` members, whose scores have no columns yet."""
        return cls._make(np.zeros((count, width), dtype) for width in (n_var, 0, 0, 0))

    def take(self, rows: AnyArray) -> "Members":
        return Members(*(take(part, rows) for part in self))


class Archive(NamedTuple):
    """The best points of a whole run, with the fields of `State`. Empty rows have NaN scores."""

    x: Array
    f: Array
    ineq: Array
    eq: Array
    violation: Array
    rank: Array
    distance: Array


class Stall(NamedTuple):
    """The memory of the convergence stop. Objectives are signed for minimising."""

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
    """What a run knows of a stochastic function."""

    key: AnyArray  # (2,) uint32, from which each evaluation's key is made
    samples: AnyArray  # (held,) how many evaluations each point's scores are the mean of
    error: AnyArray  # (elite, m) the standard errors of a front that was scored afresh, else NaN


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

    x: Points  # (N, n)
    f: Objectives  # (N, m) in the user's signs
    ineq: Array  # (N, inequalities) kept so that no report has to evaluate again
    eq: Array  # (N, equalities)
    violation: Array  # (N,) 0 for a feasible member; inf for a NaN objective or constraint
    rank: Array  # (N,) from 1, among parents and children together
    distance: Array  # (N,) crowding distance within the rank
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
    aux: PyTree = None  # the extra outputs, with a row for each of `held`
    noise: Noise | None = None
    unused: AnyArray | None = None  # (2,) logged trials that had failed, and that are not allowed
    pending: Points | None = None  # for `ask` alone: the points under way, and then rows of NaN
    converged: AnyArray | None = None  # for each row of the elite, once its front has been refined


def elite_of(state: State) -> State | Archive:
    """Where the front that a run returns is kept."""
    return state if state.archive is None else state.archive


def held_rows(state: State) -> int:
    return len(state.x) + (0 if state.archive is None else len(state.archive.x))


def held(state: State) -> Members:
    """The population, and then the archive."""
    if state.archive is None:
        return Members.of(state)
    return concatenate_rows(Members.of(state), Members.of(state.archive))


def stored_names(state: State, like: PyTree) -> list[str]:
    """A file holds no classes, so a memory comes back as a dict. These are its keys for the leaves
    of the memory `like`. There are none if the memory needs no restoring."""
    if not isinstance(state.memory, dict) or isinstance(like, dict):
        return []
    paths = (path for path, _ in jax.tree.leaves_with_path(like))
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]


def restored(state: State, like: PyTree) -> State:
    """The state with a memory of the same class as `like`."""
    if not (names := stored_names(state, like)):
        return state
    if not set(names) <= state.memory.keys():
        raise ValueError("This state is from another algorithm. Use the one that made it.")
    return state._replace(
        memory=jax.tree.unflatten(jax.tree.structure(like), map(state.memory.get, names))
    )
