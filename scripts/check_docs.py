"""Run every Python example in the README and docs/. The examples of one page share their names.

A text block right after an example shows what it prints, and is compared with what it prints now.
`--renew` rewrites those blocks.
"""

import argparse
import contextlib
import difflib
import io
import math
import re
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
EXAMPLE = re.compile(
    r"^```python\n((?:(?!```).*\n)*)```\n(?:```text\n((?:(?!```).*\n)*)```\n)?", re.M
)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")


def agree(shown, printed):
    """The words must be the same. Another processor or JAX rounds otherwise, which sends a seed on
    another path, so the numbers need only be of the same size."""
    before, now = ("".join(NUMBER.sub("#", text).split()) for text in (shown, printed))
    if before != now:
        return False
    for lines in zip(shown.splitlines(), printed.splitlines(), strict=False):
        old, new = (NUMBER.findall(line) for line in lines)
        # An end of a range that is near 0 is judged by the range.
        slack = 0.05 * max((abs(float(number)) for number in old if "." in number), default=0)
        for a, b in zip(old, new, strict=False):
            if not math.isclose(float(a), float(b), rel_tol=0.4, abs_tol=slack):
                return False
    return True


def checked(page):
    """The page's text with what its examples print now, and where that is not what it shows."""
    text, names, faults = page.read_text(), {"__name__": "__main__"}, []
    for link in re.findall(r"\]\(([^):]+)\)", text):
        file, _, anchor = link.partition("#")
        target = page.parent / (file or page.name)
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{page.name}: {link}"

    def run(example):
        code, shown = example.groups()
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(code, page.name, "exec"), names)
        if shown is None:
            return example[0]
        printed = output.getvalue()
        if not agree(shown, printed):
            where = f"{page.name}:{text.count(chr(10), 0, example.start(2)) + 1}"
            lines = shown.splitlines(True), printed.splitlines(True)
            faults.append("".join(difflib.unified_diff(*lines, where, "printed now")))
        return f"```python\n{code}```\n```text\n{printed}```\n"

    return EXAMPLE.sub(run, text), faults


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=lambda name: Path(name).resolve())
    parser.add_argument("--renew", action="store_true")
    arguments, failed = parser.parse_args(), False
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in arguments.pages or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
            print(page.name, flush=True)
            text, faults = checked(page)
            if arguments.renew:
                page.write_text(text)
            else:
                print(*faults, sep="", end="")
                failed |= bool(faults)
    if failed:
        sys.exit("The manual shows other output. If the new output is right, pass --renew.")


if __name__ == "__main__":
    main()
