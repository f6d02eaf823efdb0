import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
import reference

import moga_jax as moga

DOCS = Path(__file__).parents[1] / "docs"


def test_the_reference_is_up_to_date():
    assert reference.PAGE.read_text() == reference.page(), "Run scripts/reference.py."


def test_every_argument_of_a_problem_is_explained():
    names = inspect.signature(moga.Problem).parameters.keys() - {"unknown"}
    assert names <= set(re.findall(r"^ +(\w+): ", moga.Problem.__doc__, re.M))


@pytest.mark.parametrize(
    ("names", "page"),
    [
        (dir(moga.optimoptions()), "reference"),
        (moga.plot.__all__, "deciding"),
        (moga.algorithms.__all__, "own-algorithm"),
        (["NAMES"], "problems"),
    ],
)
def test_the_manual_has_the_names_that_no_docstring_explains(names, page):
    code = " ".join(re.findall(r"`([^`\n]+)`", (DOCS / f"{page}.md").read_text()))
    assert not set(names) - set(re.findall(r"\w+", code))


@pytest.mark.parametrize(
    ("printed", "passes"),
    [
        ("100 points, f from 0.001 to 2.7", True),
        (" 98 points, f from 0 to 2.81", True),
        ("200 points, f from 0.001 to 2.7", False),
        ("100 points, f from 0.5 to 2.7", False),
        ("100 points, f from nan to 2.7", False),
        ("100 members, f from 0.001 to 2.7", False),
    ],
)
def test_the_manuals_check_compares_what_an_example_prints(tmp_path, printed, passes):
    page = tmp_path / "page.md"
    shown = "100 points, f from 0.001 to 2.7"
    page.write_text(f"```python\nprint({printed!r})\n```\n```text\n{shown}\n```\n")
    command = [sys.executable, DOCS.parent / "scripts/check_docs.py", page]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, f"+{printed}" in done.stdout) == ((0, False) if passes else (1, True))
