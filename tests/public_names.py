"""Describe the public interface as plain data. Run it on a release to freeze that release's."""

import dataclasses
import enum
import inspect
import json

import moga_jax as moga

MODULES = ("operators", "problems", "baselines", "plot", "engine")


def _parameters(function):
    found = []
    for p in inspect.signature(function).parameters.values():
        default = p.default.__name__ if inspect.isfunction(p.default) else repr(p.default)
        if p.name not in ("self", "unknown"):
            found.append(f"{p.name} {p.kind.name} {'' if p.default is p.empty else default}")
    return found


def describe():
    """For each public name, its parameters; for a class, also each method and code."""
    found = {
        "optimoptions()": sorted(
            f"{n} {moga.optimoptions()[n]!r}" for n in dir(moga.optimoptions())
        )
    }
    for prefix, module in [("", moga), *((f"{m}.", getattr(moga, m, None)) for m in MODULES)]:
        for name in getattr(module, "__all__", ()):
            value, name = getattr(module, name), prefix + name
            if isinstance(value, enum.EnumType):
                found |= {f"{name}.{code.name} = {code.value}": [] for code in value}
                continue
            found[name] = _parameters(value) if callable(value) else []
            if inspect.isclass(value):
                fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
                for member, method in inspect.getmembers(value, inspect.isfunction):
                    if not member.startswith("_") and member not in [f.name for f in fields]:
                        found[f"{name}.{member}"] = _parameters(method)
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(parts)}" for name, parts in describe().items())
    print("{\n" + ",\n".join(lines) + "\n}")
