"""Write docs/reference.md from the public names and the options' declarations."""

import inspect
import re
import textwrap
from pathlib import Path

import moga_jax as moga
from moga_jax.matlab import declarations
from moga_jax.matlab.names import BUILTINS

PAGE = Path(__file__).resolve().parent.parent / "docs/reference.md"
MODULES = moga, moga.plot, moga.operators, moga.problems, moga.baselines, moga.engine
INTRODUCTION = """<!-- scripts/reference.py writes this page. Change the source, and run it. -->
# Reference

These names and [`moga_jax.algorithms`](own-algorithm.md#wrapping-an-algorithm) are supported, and
anything else is internal. `help()` on a name gives its arguments and exact rules, as does the
manual's site.
"""


def documented(module):
    """Its public functions and classes."""
    found = {name: getattr(module, name) for name in module.__all__}
    return {name: value for name, value in found.items() if callable(value)}


def table(title, headings, rows):
    first, *rest = (f"| {' | '.join(line)} |\n" for line in (headings, *rows))
    return f"## {title}\n\n{first}{'|---' * len(headings)}|\n{''.join(rest)}"


def names(module):
    listed = ", ".join(f"`{name}`" for name in documented(module))
    return f"## {module.__name__}\n\n{textwrap.fill(listed, 120)}\n"


def options():
    texts = dict(re.findall(r"^ +(\w+): (.*)", moga.Options.__doc__, re.M))
    parameters = inspect.signature(moga.Options).parameters.values()
    rows = [(f"`{p.name}`", f"`{p.default!r}`", texts[p.name]) for p in parameters]
    return table("Options", ("Option", "Default", "Effect"), rows)


def matlab_options(title, declared):
    def row(name, option):
        values = ", ".join(f"`{word}`" for word in option.words)
        return (
            f"`{name}`" + (f" or `{option.legacy}`" if option.legacy else ""),
            "" if option.default is None else f"`{option.default}`",
            option.effect + (f" The values are {values}." if len(option.words) > 1 else ""),
        )

    return table(title, ("Option", "Default", "Effect"), [row(*item) for item in declared.items()])


def matlab_operators():
    rows = [
        (option, f"`{name}`", ", ".join(known.parameters), f"`{known.operator.__name__}`")
        for option, builtins in BUILTINS.items()
        for name, known in builtins.items()
        if known.operator in documented(moga.operators).values()
    ]
    return table("MATLAB's operators", ("Option", "Value", "Parameters", "Operator"), rows)


def page(names=names):
    first, *others = map(names, MODULES)
    matlab = (
        matlab_options("MATLAB's options", declarations.MATLAB_OPTIONS),
        matlab_options("Options that MATLAB lacks", declarations.ADDED_OPTIONS),
        matlab_operators(),
    )
    return "\n".join([INTRODUCTION, first, options(), *others, *matlab])


if __name__ == "__main__":
    PAGE.write_text(page())
