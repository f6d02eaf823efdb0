"""The figure that all plot functions share: live on a screen or in a notebook, else offscreen."""

import math
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from moga_jax.matlab import plots
from moga_jax.matlab.names import Handle
from moga_jax.matlab.options import OptimOptions
from moga_jax.plot import extras
from moga_jax.results.solution import Struct

if TYPE_CHECKING:
    from IPython.display import DisplayHandle
    from matplotlib.axes import Axes
    from matplotlib.widgets import Button


class Window:
    """The figure of a run, with axes for each plot function."""

    def __init__(self, functions: list[Handle]) -> None:
        self._pyplot, self._functions = extras.import_pyplot(), functions
        self.record = plots.Record()
        self.figure: Any = None
        self._axes: list[Axes] = []
        self._display: DisplayHandle | None = None
        self._next_draw = 0.0
        self._button: Button | None = None
        self.stopped = False  # by that button

    def _open(self, n_objectives: int) -> None:
        """Make the figure and its grid of axes."""
        columns = math.ceil(math.sqrt(len(self._functions)))
        rows = math.ceil(len(self._functions) / columns)
        size = (1.5 + 3.6 * columns, 1.2 + 2.8 * rows)
        self.figure = self._pyplot.figure(figsize=size, layout="constrained")
        for number, chosen in enumerate(self._functions, 1):
            solid = (
                chosen.function == "gaplotpareto"
                and len(plots.read_shown_objectives(n_objectives, *chosen.parameters)) == 3
            )
            self._axes.append(
                self.figure.add_subplot(rows, columns, number, projection="3d" if solid else None)
            )

    def _add_stop_button(self) -> None:
        """Add a button that stops the run."""
        from matplotlib.widgets import Button

        self.figure.get_layout_engine().set(rect=(0, 0.06, 1, 0.94))
        self._button = Button(self.figure.add_axes((0.01, 0.01, 0.12, 0.05)), "Stop")
        self._button.on_clicked(lambda event: setattr(self, "stopped", True))

    def _is_closed(self) -> bool:
        return not self._pyplot.fignum_exists(self.figure.number)

    def update(self, options: OptimOptions, state: Struct, flag: str) -> Iterator[object]:
        """Call every plot function, and yield what the user's own return."""
        if opening := self.figure is None:
            self._open(state.Score.shape[1])
        backend = self._pyplot.get_backend().lower()
        clickable = bool(self.figure.canvas.required_interactive_framework) or any(
            name in backend for name in ("ipympl", "widget", "nbagg")
        )
        if opening and clickable:
            self._add_stop_button()
        try:
            if not (clickable and self._is_closed()):
                yield from self._draw(options, state, flag, clickable, "inline" in backend)
        except Exception:
            # A window that is closed in the middle of a frame takes its widgets with it.
            if not (clickable and self._is_closed()):
                raise

    def _draw(
        self, options: OptimOptions, state: Struct, flag: str, clickable: bool, inline: bool
    ) -> Iterator[object]:
        """Call the user's plot functions, and redraw the built-in ones if a frame is due."""
        started, live = time.perf_counter(), clickable or inline
        draw = flag == "done" or (live and started >= self._next_draw)
        for axes, chosen in zip(self._axes, self._functions, strict=True):
            if not isinstance(chosen.function, str):
                if not self._is_closed():
                    self._pyplot.sca(axes)
                yield chosen.function(options, state, flag, *chosen.parameters)
            elif draw:
                axes.clear()
                plots.BUILTINS[chosen.function].draw(
                    axes, options, state, self.record, *chosen.parameters
                )
        if flag == "done" and self._button:
            self._button.ax.set_visible(False)
        if draw and live:
            self._show(inline, flag)
            # Drawing takes far longer than a generation, so it gets at most half of the time.
            self._next_draw = 2 * time.perf_counter() - started

    def _show(self, inline: bool, flag: str) -> None:
        """Put the figure on the screen, or into the notebook's output."""
        if inline:
            from IPython.display import display

            if self._display is None:
                self._display = display(self.figure, display_id=True)
            else:
                self._display.update(self.figure)
            if flag == "done":
                self._pyplot.close(self.figure)  # or the notebook would show it a second time
        elif not self._is_closed():
            if flag == "init":
                self.figure.show()
            self.figure.canvas.draw_idle()
            self.figure.canvas.flush_events()
