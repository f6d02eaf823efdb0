"""Options as the engine gets them: fitted to a problem, with every number an array."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.backend import AnyArray, PyTree
from moga_jax.model.options import OPERATORS, Options, changed_settings
from moga_jax.model.state import Members, Scores
from moga_jax.model.validation import check_names, is_traced, warn

# The numbers for which an algorithm may have a default of its own.
TUNED = ("pareto_fraction", "crossover_rate", "crossover_index", "mutation_rate", "mutation_index")
# These have had their effect before an algorithm sees its options.
_READ_BEFORE = {"initial_scores", "keep_evaluations", "local_search", "max_time", "record_every"}


class Tolerance(NamedTuple):
    """The miss that still counts as feasible."""

    ineq: Array
    eq: Array  # one number, or (1, equalities)
    automatic: Array  # whether `eq` is the default, which follows each equality's scale


class Known(NamedTuple):
    """The trials of a log, with their `scores` as the user wrote them. A table's columns are
    matched to the objectives only once `fun` has shown their names."""

    x: AnyArray
    scores: PyTree
    allowed: np.ndarray  # whether each meets the bounds, the steps and the linear constraints

    @property
    def usable(self) -> int:
        return int(self.allowed.sum())


class Logged(NamedTuple):
    """What a log gives for the first members."""

    scores: Scores
    aux: PyTree
    unused: AnyArray  # (2,) as in `State`


class Settings(Options):
    """No change of a number, or from None to a number, changes its type as a pytree."""

    _derived = ("tolerance", "unset", "logged", "strays")
    _implied = ("batch",)
    # The points of each generation after the first, where those are not a whole population.
    batch: int | None = None
    tolerance: Tolerance
    unset: AnyArray  # for each of TUNED, whether the user left it out
    logged: Logged | None = None
    strays: Members | None = None  # the logged trials that the problem does not allow
    # Compiled code gets none of these.
    chosen: dict[str, object] | None = None  # what the user has changed
    known: Known | None = None  # until it has become `logged`
    unfitted: Options | None = None  # what `replace` has changed

    @classmethod
    def of(cls, options: Options, **fitted: object) -> "Settings":
        named = changed_settings(options) if options._named is None else options._named
        settings = object.__new__(cls)
        settings._fill(**vars(options) | fitted, unset=np.array([n not in named for n in TUNED]))
        return settings

    def updated(self, **values: object) -> "Settings":
        """A copy with these values as they are, so they may be traced."""
        fields = self._static + self._implied + self._traced + self._derived
        check_names("Options", values, (*fields, "chosen", "known"))
        return self._with(**values)

    def replace(self, **changes: object) -> "Settings":
        """A copy with values as a user writes them. `assemble` fits them to the problem."""
        for name in changes.keys() & _READ_BEFORE:
            warn(f"An algorithm cannot change {name}. Set it in the options that you pass in.")
            del changes[name]
        written = self.unfitted or Options(**{name: getattr(self, name) for name in self._static})
        written = written.replace(**changes)
        return self._with(unfitted=written, **{name: getattr(written, name) for name in changes})

    def with_defaults(self, defaults: Options) -> "Settings":
        """With an algorithm's `defaults` wherever the user has set nothing."""
        xp, values = jnp if is_traced(self.unset) else np, {}
        for name in sorted(defaults._named or ()):
            own, now = getattr(defaults, name), getattr(self, name)
            if name in OPERATORS:
                values[name] = now or own
            elif name in TUNED:
                values[name] = xp.where(self.unset[TUNED.index(name)], now.dtype.type(own), now)
            else:
                raise ValueError(
                    f"defaults sets {name}, but it may set only operators and {', '.join(TUNED)}. "
                    "Use configure for the others."
                )
        return self.updated(**values)

    @property
    def given_rows(self) -> int:
        """How many members of the first population the user has given."""
        return 0 if self.initial_population is None else len(self.initial_population)

    @property
    def scored_rows(self) -> int:
        """How many of those come with their objectives."""
        return 0 if self.logged is None else len(self.logged.scores.f)
