"""Writing the user's names as they are. matplotlib would read `$` as maths, and leave a name that
starts with `_` out of a legend."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text

NAME_ID = "moga-jax name"  # the id of a line whose label is a name


def show_literally(texts: Iterable["Text"], literal: bool = True) -> None:
    """Make matplotlib show texts as they are, or with `literal=False` read them as maths."""
    for text in texts:
        text.set_parse_math(not literal)
        text.set_usetex(False if literal else None)


def label_axes(ax: "Axes", names: Iterable[str], literal: bool) -> None:
    """Label the x, y and any z axis with `names`."""
    for axis, name in zip("xyz", names, strict=False):
        show_literally([getattr(ax, f"set_{axis}label")(name)], literal)


def add_legend(ax: "Axes", columns_beside: int) -> None:
    """Add a legend that shows names literally, and keeps the entries that the user has drawn.

    It stands beside the axes in so many columns, or with 0 inside them.
    """
    named = [line for line in ax.lines if line.get_gid() == NAME_ID and line.get_label()]
    others = [handle for handle in ax.get_legend_handles_labels()[0] if handle not in named]
    handles = [*others, *named]
    blanks = [" "] * len(handles)
    if columns_beside:
        legend = ax.legend(
            handles,
            blanks,
            loc="upper left",
            bbox_to_anchor=(1, 1),
            fontsize="small",
            ncols=columns_beside,
        )
    else:
        legend = ax.legend(handles, blanks)
    texts = legend.get_texts()
    for text, handle in zip(texts, handles, strict=True):
        text.set_text(handle.get_label())
    show_literally(texts[len(others) :])
