import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import moga_jax as moga

DOCS = Path(__file__).parents[1] / "docs"


@pytest.mark.parametrize(
    ("names", "page"),
    [
        (moga.__all__, "reference"),
        (inspect.signature(moga.Options).parameters.keys() - {"unknown"}, "reference"),
        (inspect.signature(moga.Problem).parameters.keys() - {"unknown"}, "reference"),
        (dir(moga.optimoptions()), "matlab"),
        *((getattr(moga, name).__all__, name) for name in ("operators", "problems", "baselines")),
        (moga.plot.__all__, "studies"),
        (moga.engine.__all__ + moga.algorithms.__all__, "own-algorithm"),
    ],
)
def test_every_public_name_is_in_the_manual(names, page):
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
