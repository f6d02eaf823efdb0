"""The settings of the local search along gradients."""

from typing import TYPE_CHECKING

from moga_jax.backend import Array0d
from moga_jax.model import validation
from moga_jax.model.record import Record

if TYPE_CHECKING:
    from optax import GradientTransformation


class GradientSearch(Record):
    """Move members toward the true front along gradients: `Options(local_search=GradientSearch())`.

    Args:
        optimizer: Any optax optimiser. It sees variables in units of the population's spread and
            objectives in units of the front's range. The default is Adam with a falling rate.
        interval: Every this many generations, the children are refined members. None is never.
        steps: Gradient steps for each member in those generations.
        final_steps: The most steps of each local search of `refine`, which ends the run. 0 is none.

    During the run a member's goal is its own value, shifted a little to fill gaps, and each end of
    the front follows one objective. Steps are projected onto the linearised constraints. A NaN in
    a gradient counts as 0, and an infinite one is clipped. `gradient_evaluations` leaves out the
    trial points of an optimiser's own line search.

    `refine` cannot serve a noisy problem or run under `jit`. There, and before it if you have
    chosen an `optimizer`, each point of the front takes `final_steps` steps of the optimiser, and
    is replaced only by one that dominates it. Under `max_time`, a few of an optimiser's steps are
    timed first, and a search takes only as many as fit.

    MATLAB's `HybridFcn` is this search with `interval=None`.
    """

    _static = ("optimizer",)
    _traced = ("interval", "steps", "final_steps")

    optimizer: "GradientTransformation | None"
    interval: Array0d
    steps: Array0d
    final_steps: Array0d

    def __init__(
        self,
        optimizer: "GradientTransformation | None" = None,
        *,
        interval: int | None = 25,
        steps: int = 100,
        final_steps: int = 200,
        **unknown: object,
    ) -> None:
        validation.check_names("GradientSearch", unknown, self._static + self._traced)
        if optimizer is not None and not (
            hasattr(optimizer, "init") and hasattr(optimizer, "update")
        ):
            raise TypeError(
                f"optimizer must be an optax optimiser, like optax.adam(0.1), not {optimizer!r}."
            )
        self._set_fields(
            _given={},
            optimizer=optimizer,
            interval=None
            if interval is None
            else validation.check_integer("interval", interval, 1),
            steps=validation.check_integer("steps", steps, 1),
            final_steps=validation.check_integer("final_steps", final_steps, 0),
        )

    def __repr__(self) -> str:
        own = "" if self.optimizer is None else "<optimizer>, "
        return f"GradientSearch({own}{', '.join(f'{n}={getattr(self, n)}' for n in self._traced)})"
