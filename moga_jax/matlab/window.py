"""The figure that all plot functions share: live on a screen or in a notebook, else offscreen."""

import math
import time
from collections.abc import Iterator
from typing import Any

from moga_jax.matlab import plots
from moga_jax.matlab.names import Handle
from moga_jax.plot import extras
from moga_jax.run.results.solution import Struct


class Window:
    def __init__(self, functions: list[Handle]) -> None:
        self._pyplot, self._functions = extras.pyplot(), functions
        self.record = plots.Record()
        self.figure: Any = None
        self._axes: list[Any] = []
        self._display: Any = None
        self._next_draw = 0.0

    def _open(self, n_objectives: int) -> None:
        columns = math.ceil(math.sqrt(len(self._functions)))
        rows = math.ceil(len(self._functions) / columns)
        size = (1.5 + 3.6 * columns, 1.2 + 2.8 * rows)
        self.figure = self._pyplot.figure(figsize=size, layout="constrained")
        for place, chosen in enumerate(self._functions, 1):
            solid = (
                chosen.function == "gaplotpareto"
                and len(plots.shown_objectives(n_objectives, *chosen.parameters)) == 3
            )
            self._axes.append(
                self.figure.add_subplot(rows, columns, place, projection="3d" if solid else None)
            )

    def update(self, options: Any, state: Struct, flag: str) -> Iterator[Any]:
        """Call every plot function, and yield what the user's own return."""
        if self.figure is None:
            self._open(state.Score.shape[1])
        inline = "inline" in self._pyplot.get_backend()
        live = (
            inline
            or self.figure.canvas.required_interactive_framework
            or "ipympl" in self._pyplot.get_backend()
        )
        started = time.perf_counter()
        draw = flag == "done" or (live and started >= self._next_draw)
        for axes, chosen in zip(self._axes, self._functions, strict=True):
            if not isinstance(chosen.function, str):
                if self._pyplot.fignum_exists(self.figure.number):
                    self._pyplot.sca(axes)
                yield chosen.function(options, state, flag, *chosen.parameters)
            elif draw:
                axes.clear()
                plots.BUILTINS[chosen.function].draw(
                    axes, options, state, self.record, *chosen.parameters
                )
        if draw and live:
            self._show(inline, flag)
            # Drawing takes far longer than a generation, so it gets at most half of the time.
            self._next_draw = 2 * time.perf_counter() - started

    def _show(self, inline: bool, flag: str) -> None:
        if inline:
            from IPython.display import display

            if self._display is None:
                self._display = display(self.figure, display_id=True)
            else:
                self._display.update(self.figure)
            if flag == "done":
                self._pyplot.close(self.figure)  # or the notebook would show it a second time
        elif self._pyplot.fignum_exists(self.figure.number):
            if flag == "init":
                self.figure.show()
            self.figure.canvas.draw_idle()
            self.figure.canvas.flush_events()
