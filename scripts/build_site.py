"""Build the manual as a site with search, in build/site. `zensical serve` then shows it.

The site's pages are those of docs/, the README as its first page, and one for each module's API.
They are put together in build/manual. This needs the `docs` extra.
"""

import inspect
import re
import shutil
import subprocess
import sys
from pathlib import Path

import reference

ROOT = Path(__file__).resolve().parent.parent
PAGES = ROOT / "build/manual"


def summarise(value):
    return " ".join(inspect.getdoc(value).split("\n\n")[0].split()).replace("|", r"\|")


def write_api_page(module):
    parts = [f"# {module.__name__}", module.__doc__]
    for name in reference.documented(module):
        hidden = "\n    options: {members: false}" * (name == "Categorical")  # all internal
        parts.append(f"::: {module.__name__}.{name}{hidden}")
        if name == "Options":  # its arguments are declared at run time
            parts.append("[The table of options](../reference.md#options) has its arguments.")
    return "\n\n".join(parts)


def describe_names(module):
    """Make the table that replaces a module's list of names, with summaries and links."""
    page = f"api/{module.__name__}.md"
    rows = [
        (f"[`{name}`]({page}#{module.__name__}.{name})", summarise(value))
        for name, value in reference.documented(module).items()
    ]
    return reference.table(module.__name__, ("Name", "What it is"), rows)


def collect_pages():
    readme = re.sub(r"\]\((?!#)", "](../", (ROOT / "README.md").read_text())
    pages = {"index.md": readme.replace("](../docs/", "](")}
    pages |= {page.name: page.read_text() for page in ROOT.glob("docs/*.md")}
    # The site lacks the repository's other folders, so links to them become plain text.
    pages = {n: re.sub(r"\[([^]]*)\]\(\.\./[^)]*\)", r"\1", text) for n, text in pages.items()}
    pages["reference.md"] = reference.page(describe_names)
    return pages | {f"api/{m.__name__}.md": write_api_page(m) for m in reference.MODULES}


def main():
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES)
    (PAGES / "api").mkdir()
    for name, text in collect_pages().items():
        (PAGES / name).write_text(text)
    build = [sys.executable, "-m", "zensical", "build", "--clean", "--strict"]
    sys.exit(subprocess.call(build, cwd=ROOT))


if __name__ == "__main__":
    main()
