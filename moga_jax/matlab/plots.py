"""The built-in plot functions. Each draws on the axes it is given."""

import collections
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol, cast

import numpy as np

from moga_jax.backend import NumericInput
from moga_jax.results.solution import Struct
from moga_jax.run.driver.callback import Progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from mpl_toolkits.mplot3d import Axes3D

_GENERATIONS_OF_GENEALOGY = 10


class Limits(Protocol):
    """The options that a plot reads."""

    MaxGenerations: int
    MaxStallGenerations: int
    MaxTime: float


@dataclasses.dataclass
class Record:
    """What the plots need from earlier generations."""

    spread: list[float] = dataclasses.field(default_factory=list)
    distance: list[float] = dataclasses.field(default_factory=list)
    violation: list[float] = dataclasses.field(default_factory=list)
    parents: collections.deque[np.ndarray] = dataclasses.field(
        default_factory=lambda: collections.deque(maxlen=_GENERATIONS_OF_GENEALOGY)
    )
    seconds: float = 0.0
    stalled: int = 0
    front: np.ndarray | None = None  # the one that is returned, once there is one

    def add(self, progress: Progress, parents: np.ndarray, violation: float) -> None:
        """Record a generation's figures and its (N, 2) parents."""
        x = progress.population.x
        x = x[:: -(-len(x) // 200)]  # an even sample, since the pairs grow with the square
        pairs = np.linalg.norm(x[:, None] - x, axis=2)
        self.distance.append(pairs.sum() / (len(x) * (len(x) - 1)))
        self.spread.append(progress.spread)
        self.violation.append(violation)
        self.parents.append(parents)
        self.seconds, self.stalled = progress.seconds, progress.stalled


def read_shown_objectives(count: int, chosen: NumericInput = None) -> list[int]:
    """Return the indices of the objectives that `gaplotpareto` draws, by default the first
    three."""
    shown = list(range(min(count, 3))) if chosen is None else [int(j) for j in np.ravel(chosen)]
    if not 1 <= len(shown) <= 3 or not set(shown) <= set(range(count)):
        raise ValueError(f"gaplotpareto takes up to three objectives from 0 to {count - 1}.")
    return shown


def _draw_pareto(
    axes: "Axes", options: Limits, state: Struct, record: Record, chosen: NumericInput = None
) -> None:
    """Draw the first front, or at the end the one that is returned."""
    shown = read_shown_objectives(state.Score.shape[1], chosen)
    front = state.Score[(state.Rank == 1) & state.isFeas] if record.front is None else record.front
    axes.plot(*front[:, shown].T, "*")
    if len(shown) == 3:
        # The third label would otherwise land on the next plot.
        cast("Axes3D", axes).set_box_aspect(None, zoom=0.85)
    labels = ("xlabel", "ylabel", "zlabel") if len(shown) > 1 else ("ylabel",)
    axes.set(
        title="Pareto front", **{n: f"Objective {j}" for n, j in zip(labels, shown, strict=False)}
    )


def _draw_crowding(axes: "Axes", options: Limits, state: Struct, record: Record) -> None:
    """Draw each member's crowding distance as a bar, and mark the infinite ones."""
    finite = np.isfinite(state.Distance)
    axes.bar(np.flatnonzero(finite), state.Distance[finite], width=1)
    top = 1.05 * state.Distance[finite].max(initial=1e-9)
    axes.plot(
        np.flatnonzero(~finite),
        np.full((~finite).sum(), top),
        "^",
        color="C1",
        ms=4,
        label="infinite",
    )
    axes.set(title="Crowding distance", xlabel="Member", ylabel="Distance")
    axes.legend(loc="center right", fontsize="small")


def _draw_ranks(axes: "Axes", options: Limits, state: Struct, record: Record) -> None:
    """Draw the number of members of each rank."""
    axes.bar(*np.unique(state.Rank, return_counts=True))
    axes.locator_params("x", integer=True)
    axes.set(title="Rank histogram", xlabel="Rank", ylabel="Members")


def _make_series_plot(field: str, title: str) -> Callable[..., None]:
    """Make a plot function that draws one field of the record over the generations."""

    def draw(axes: "Axes", options: Limits, state: Struct, record: Record) -> None:
        """Draw the recorded values over the generations."""
        values = getattr(record, field)
        axes.plot(values, ".", ms=3)
        axes.set(title=f"{title}: {values[-1]:.3g}", xlabel="Generation")

    return draw


def _draw_genealogy(axes: "Axes", options: Limits, state: Struct, record: Record) -> None:
    """Draw lines from parents to their children over the last few generations."""
    for kind, colour in (("crossover", "C0"), ("mutation", "C3")):
        lines: list[tuple[float, float]] = []
        for generation, parents in enumerate(
            record.parents, state.Generation + 1 - len(record.parents)
        ):
            for child in np.flatnonzero((parents[:, 1] >= 0) == (kind == "crossover")):
                for parent in parents[child][parents[child] >= 0]:
                    lines += [(generation - 1, parent), (generation, int(child)), (np.nan, np.nan)]
        axes.plot(*np.reshape(lines, (-1, 2)).T, color=colour, lw=0.3, label=kind)
    axes.locator_params("x", integer=True)
    axes.set(title="Parents and children", xlabel="Generation", ylabel="Member")
    for line in axes.legend(loc="upper right", fontsize="small").get_lines():
        line.set_linewidth(2)


def _draw_selection(axes: "Axes", options: Limits, state: Struct, record: Record) -> None:
    """Draw how many children each member had."""
    children = np.bincount(state.Selection, minlength=len(state.Rank))
    axes.bar(range(len(children)), children, width=1)
    axes.set(title="Selection", xlabel="Member, best first", ylabel="Children")


def _draw_score_histogram(axes: "Axes", options: Limits, state: Struct, record: Record) -> None:
    """Draw a histogram of each objective over the population."""
    for j, column in enumerate(state.Score.T):
        finite = column[np.isfinite(column)]
        wide = len(finite) and np.ptp(finite) > 1e-9 * np.abs(finite).max()
        axes.hist(finite, bins=10 if wide else 1, alpha=0.6, label=f"Objective {j}")
    axes.set(title="Score histogram", xlabel="Score", ylabel="Members")
    axes.legend(fontsize="small")


def _draw_scores(axes: "Axes", options: Limits, state: Struct, record: Record) -> None:
    """Draw each member's objectives."""
    for j, column in enumerate(state.Score.T):
        axes.plot(column, ".", label=f"Objective {j}")
    axes.set(title="Scores", xlabel="Member, best first", ylabel="Score")
    axes.legend(fontsize="small")


def _draw_stopping(axes: "Axes", options: Limits, state: Struct, record: Record) -> None:
    """Draw how near the run is to each of its limits."""
    shares = {
        "Generations": state.Generation / max(options.MaxGenerations, 1),
        "Time": record.seconds / max(options.MaxTime, 1e-9),
        "Stall": record.stalled / options.MaxStallGenerations,
    }
    axes.barh(list(shares), 100 * np.minimum(list(shares.values()), 1))
    axes.set(title="Stopping criteria", xlabel="% of the limit", xlim=(0, 100))


class Plot(NamedTuple):
    """A built-in plot function, and the names of its parameters."""

    draw: Callable[..., None]
    parameters: tuple[str, ...] = ()


BUILTINS = {
    "gaplotpareto": Plot(_draw_pareto, ("objectives",)),
    "gaplotparetodistance": Plot(_draw_crowding),
    "gaplotrankhist": Plot(_draw_ranks),
    "gaplotspread": Plot(_make_series_plot("spread", "Spread")),
    "gaplotdistance": Plot(_make_series_plot("distance", "Mean distance")),
    "gaplotgenealogy": Plot(_draw_genealogy),
    "gaplotselection": Plot(_draw_selection),
    "gaplotscorediversity": Plot(_draw_score_histogram),
    "gaplotscores": Plot(_draw_scores),
    "gaplotstopping": Plot(_draw_stopping),
    "gaplotmaxconstr": Plot(_make_series_plot("violation", "Largest violation")),
}
