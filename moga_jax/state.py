"""What one generation hands to the next. N is the population size, n the number of variables
and m the number of objectives."""

import enum
from typing import Any, NamedTuple

from jax import Array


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

    f: Any = None
    ineq: Any = None
    eq: Any = None


class Members(NamedTuple):
    """Points and their scores, a row a point."""

    x: Any
    f: Any
    ineq: Any
    eq: Any

    @classmethod
    def of(cls, holder: Any) -> "Members":
        return cls(holder.x, holder.f, holder.ineq, holder.eq)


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
    recent: Array  # (slots,) a ring of spreads, for their mean over the window
    snapshot: Array  # (N, m) the front when it last advanced; other rows are NaN
    since: Array  # () the generation at which the window last restarted


MEMBER_FIELDS = Archive._fields


class State(NamedTuple):
    """A population, sorted best first, and the counts of its run."""

    x: Array  # (N, n)
    f: Array  # (N, m) in the user's signs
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
    memory: dict[str, Any] | None = None  # what an algorithm other than NSGA-II keeps


def front_holder(state: State) -> State | Archive:
    """Where the front that a run returns is kept."""
    return state if state.archive is None else state.archive
