"""The options as the engine gets them: fitted to a problem, with every number an array."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.backend import AnyArray, Array0d
from moga_jax.model.options import OPERATORS, Options, find_changed_settings
from moga_jax.model.state import Members, Scores
from moga_jax.model.validation import check_names, is_traced, warn

# The numbers for which an algorithm may have a default of its own.
TUNED = ("pareto_fraction", "crossover_rate", "crossover_index", "mutation_rate", "mutation_index")
# These have had their effect before an algorithm sees its options.
_READ_BEFORE = {"initial_scores", "keep_evaluations", "local_search", "max_time", "record_every"}


class Tolerance(NamedTuple):
    """The constraint violation that still counts as feasible."""

    ineq: Array0d
    eq: Array  # one number, or (1, equalities)
    automatic: Array0d  # whether `eq` is the default, which follows each equality's scale


class PriorTrials(NamedTuple):
    """Points that the user evaluated before the run, with their `scores` as the user wrote them.

    A table's columns are matched to the objectives only once `fun` has shown their names.
    """

    x: AnyArray
    scores: object
    allowed: np.ndarray  # whether each meets the bounds, the steps and the linear constraints

    @property
    def usable(self) -> int:
        """The number of trials that lie within the search space."""
        return int(self.allowed.sum())


class InitialScores(NamedTuple):
    """The scores of the first members, as far as the user has given them."""

    scores: Scores
    aux: object
    unused: AnyArray  # (2,) as in `State`


class Settings(Options):
    """Options fitted to a problem.

    No change of a number, or from None to a number, changes their structure as a pytree.
    """

    _derived = ("tolerance", "unset", "logged", "outside_trials")
    _implied = ("batch",)
    # The points of each generation after the first, where those are not a whole population.
    batch: int | None = None
    tolerance: Tolerance
    unset: AnyArray  # for each of TUNED, whether the user left it out
    logged: InitialScores | None = None
    outside_trials: Members | None = None  # the prior trials that lie outside the search space
    # Compiled code gets none of these.
    chosen: dict[str, object] | None = None  # what the user has changed
    known: PriorTrials | None = None  # until it has become `logged`
    unfitted: Options | None = None  # what `replace` has changed

    @classmethod
    def from_options(cls, options: Options, **fitted: object) -> "Settings":
        """Build settings from options, with the `fitted` values in place of the user's."""
        named = find_changed_settings(options) if options._named is None else options._named
        settings = object.__new__(cls)
        settings._set_fields(
            **vars(options) | fitted, unset=np.array([n not in named for n in TUNED])
        )
        return settings

    def updated(self, **values: object) -> "Settings":
        """Return a copy with these values, unchecked, so that they may be traced."""
        fields = self._static + self._implied + self._traced + self._derived
        check_names("Options", values, (*fields, "chosen", "known"))
        return self._replace_unchecked(**values)

    def replace(self, **changes: object) -> "Settings":
        """Return a copy with values as a user writes them. `assemble` fits them to the problem."""
        for name in changes.keys() & _READ_BEFORE:
            warn(f"An algorithm cannot change {name}. Set it in the options that you pass in.")
            del changes[name]
        written = self.unfitted or Options(**{name: getattr(self, name) for name in self._static})
        written = written.replace(**changes)
        return self._replace_unchecked(
            unfitted=written, **{name: getattr(written, name) for name in changes}
        )

    def apply_defaults(self, defaults: Options) -> "Settings":
        """Return a copy with an algorithm's `defaults` wherever the user has set nothing."""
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
        """The number of members of the first population that the user has given."""
        return 0 if self.initial_population is None else len(self.initial_population)

    @property
    def scored_rows(self) -> int:
        """The number of given members that come with their objectives."""
        return 0 if self.logged is None else len(self.logged.scores.f)
