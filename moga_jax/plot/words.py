"""Writing the user's names as they are. matplotlib would read `$` as maths, and leave a name that
starts with `_` out of a legend."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from moga_jax.backend import PyTree

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text

NAMED = "moga-jax name"  # the id of a line whose label is a name


def as_text(texts: Iterable["Text"], literal: bool = True) -> None:
    """Without `literal`, they are read as maths again, as the user's own `labels=` ask."""
    for text in texts:
        text.set_parse_math(not literal)
        text.set_usetex(False if literal else None)


def label_axes(ax: PyTree, names: Iterable[str], literal: bool) -> None:
    for axis, name in zip("xyz", names, strict=False):
        as_text([getattr(ax, f"set_{axis}label")(name)], literal)


def legend(ax: "Axes", **style: PyTree) -> None:
    """With the entries that the user has drawn into these axes, too."""
    named = [line for line in ax.lines if line.get_gid() == NAMED and line.get_label()]
    others = [handle for handle in ax.get_legend_handles_labels()[0] if handle not in named]
    handles = [*others, *named]
    texts = ax.legend(handles, [" "] * len(handles), **style).get_texts()
    for text, handle in zip(texts, handles, strict=True):
        text.set_text(handle.get_label())
    as_text(texts[len(others) :])
