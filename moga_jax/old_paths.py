"""Modules of the first release that its manual imports, or that its pickles name."""

import importlib
import sys
import types

# For each old module: the new one, and the names that changed on the way.
_MOVED = {
    "algorithm": ("engine.algorithm", {"assemble": "bind"}),
    "breeding": ("engine.breeding", {}),
    "generation": ("engine.generation", {}),
    "survivors": ("engine.survival", {}),
    "layout": ("model.layout", {}),
    "local_search": ("model.local_search", {}),
    "options": ("model.options", {}),
    "problem": ("model.problem", {}),
    "state": ("model.state", {}),
    "matlab.structs": ("run.results.solution", {}),
    "run.batch": ("run.results.batch", {}),
    "run.result": ("run.results.result", {}),
}


def install() -> None:
    for old, (new, renamed) in _MOVED.items():
        names = vars(importlib.import_module(f"moga_jax.{new}"))
        module = sys.modules[f"moga_jax.{old}"] = types.ModuleType(f"moga_jax.{old}")
        vars(module).update({n: value for n, value in names.items() if not n.startswith("__")})
        vars(module).update({before: names[now] for before, now in renamed.items()})
        parent, _, name = module.__name__.rpartition(".")
        setattr(sys.modules[parent], name, module)
