"""Modules of earlier releases that their manuals import, or that their pickles name."""

import importlib
import sys
import types

_RESULTS = ("batch", "evaluated", "grid", "result", "solution", "study")
# For each old module, the one that now holds its names. A package comes before its modules.
_MOVED = {
    "algorithm": "engine.assembly",
    "breeding": "engine.breeding",
    "generation": "engine.rules",
    "survivors": "engine.survival",
    **{name: f"model.{name}" for name in ("layout", "local_search", "options", "problem", "state")},
    "model.kinds": "model.space",
    "engine.relaxed": "algorithms.adaptive.memory",
    "algorithms.relaxed": "algorithms.adaptive.memory",
    "matlab.structs": "results.solution",
    "run.batch": "results.batch",
    "run.result": "results.result",
    "run.results": "results",
    **{f"run.results.{name}": f"results.{name}" for name in _RESULTS},
}


def install() -> None:
    for old, new in _MOVED.items():
        names = vars(importlib.import_module(f"moga_jax.{new}"))
        module = sys.modules[f"moga_jax.{old}"] = types.ModuleType(f"moga_jax.{old}")
        vars(module).update({n: value for n, value in names.items() if not n.startswith("__")})
        parent, _, name = module.__name__.rpartition(".")
        setattr(sys.modules[parent], name, module)
