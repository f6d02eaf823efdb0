import inspect
import re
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
        (moga.engine.__all__, "own-algorithm"),
    ],
)
def test_every_public_name_is_in_the_manual(names, page):
    code = " ".join(re.findall(r"`([^`\n]+)`", (DOCS / f"{page}.md").read_text()))
    assert not set(names) - set(re.findall(r"\w+", code))
