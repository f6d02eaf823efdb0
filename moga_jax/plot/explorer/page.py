"""The designs, Plotly and `page.js`, joined into one HTML file."""

import dataclasses
import html
import json
from importlib import resources
from pathlib import Path

from moga_jax.plot import extras
from moga_jax.plot.explorer.designs import Source, tabulate_designs
from moga_jax.storage import files


@dataclasses.dataclass(frozen=True, repr=False)
class Explorer:
    """What `explore` returns. A notebook shows it, unless it was saved.

    Attributes:
        html: The whole page.
        path: Where it was saved, or None.
    """

    html: str
    path: Path | None

    def __repr__(self) -> str:
        if self.path:
            return f"Explorer: open {self.path} in a browser."
        return 'Explorer: outside a notebook, save it with explore(result, "front.html").'

    def _repr_html_(self) -> str | None:
        """Show the page in a notebook, unless it was saved."""
        if self.path:
            return None
        # A frame keeps the notebook's styles and MathJax away from the names.
        style = "width: 100%; height: 1000px; border: 0"
        return f'<iframe style="{style}" srcdoc="{html.escape(self.html)}"></iframe>'


def explore(result: Source, path: files.FilePath | None = None) -> Explorer:
    """Make a page that links a scatter plot, parallel coordinates and a table of the designs.

    Dragging a range filters all three, a click shows one design, and the selection can be saved as
    CSV. The page works offline. It needs the `plot` extra.

    Args:
        result: A `Result`, a `Batch`, a `Study`, a merged front, or what `gamultiobj` returns. Of
            several runs, the page at first shows the designs that no other run dominates.
        path: The `.html` file to write. Without it, a notebook shows the page.
    """
    file = None if path is None else files.resolve_path("path", path)
    if file:
        if file.suffix.lower() not in (".html", ".htm"):
            raise ValueError(f'path={str(path)!r} must end in ".html", such as "front.html".')
        files.check_writable("path", file)
    plotly, own = extras.read_plotly_script(), resources.files(__package__)
    # No name can end its script, since JSON holds "<" only within text.
    designs = json.dumps(tabulate_designs(result), separators=(",", ":")).replace("<", "\\u003c")
    scripts = plotly, f"const designs = {designs};", (own / "page.js").read_text("utf-8")
    page = (own / "page.html").read_text("utf-8")
    page = page.replace("<!-- scripts -->", "\n".join(f"<script>{s}</script>" for s in scripts))
    if file:
        file.write_text(page, "utf-8")
    return Explorer(page, file)
