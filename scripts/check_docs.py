"""Run every Python example in the README and docs/. The examples of one page share their names.

A text block right after an example shows what it prints. `--renew` rewrites those blocks.
"""

import argparse
import contextlib
import io
import re
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
EXAMPLE = re.compile(r"^```python\n((?:(?!```).*\n)*)```\n(```text\n(?:(?!```).*\n)*```\n)?", re.M)


def checked(page):
    """The page's text, with what its examples print now."""
    text, names = page.read_text(), {"__name__": "__main__"}
    for link in re.findall(r"\]\(([^):]+)\)", text):
        file, _, anchor = link.partition("#")
        target = page.parent / (file or page.name)
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{page.name}: {link}"

    def run(example):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example[1], page.name, "exec"), names)
        shown = f"```text\n{printed.getvalue()}```\n" if example[2] else ""
        return f"```python\n{example[1]}```\n{shown}"

    return EXAMPLE.sub(run, text)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=lambda name: Path(name).resolve())
    parser.add_argument("--renew", action="store_true")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in arguments.pages or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
            print(page.name, flush=True)
            text = checked(page)
            if arguments.renew:
                page.write_text(text)


if __name__ == "__main__":
    main()
