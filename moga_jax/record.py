"""The base of `Problem` and `Options`: an immutable pytree that validates only what users build."""

import copy
from typing import Any, ClassVar, Self, TypeVar

import jax

from moga_jax import validation

R = TypeVar("R", bound="Record")


class Record:
    """Subclasses name their `_static` and `_traced` fields and call `_fill` once."""

    _static: ClassVar[tuple[str, ...]]
    _traced: ClassVar[tuple[str, ...]]
    # Traced fields that the package works out before a run. They are None in what users build.
    _derived: ClassVar[tuple[str, ...]] = ()
    # Arguments as the user gave them, where cleaning loses something that `replace` needs.
    _given: dict[str, Any]

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._with_keys, cls._unflatten, cls._flatten)

    def _fill(self, **fields: Any) -> None:
        self.__dict__.update(fields)

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        fields = self.__dict__
        leaves = [fields.get(name) for name in self._traced + self._derived]
        return leaves, tuple(fields[name] for name in self._static)

    def _with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        leaves, static = self._flatten()
        keys = map(jax.tree_util.GetAttrKey, self._traced + self._derived)
        return list(zip(keys, leaves, strict=True)), static

    @classmethod
    def _unflatten(cls, static: tuple[Any, ...], leaves: Any) -> Self:
        # JAX rebuilds pytrees around batched arrays and placeholders, which no check would pass.
        record = object.__new__(cls)
        names = cls._static + cls._traced + cls._derived
        record._fill(_given={}, **dict(zip(names, (*static, *leaves), strict=True)))
        return record

    def replace(self, **changes: Any) -> Self:
        """A copy with some settings changed, checked like a new one."""
        fields = {name: getattr(self, name) for name in self._static + self._traced}
        return type(self)(**(fields | self._given | changes))

    def __setattr__(self, name: str, value: Any) -> None:
        kind = type(self).__name__
        validation.check_names(kind, [name], self._static + self._traced)
        raise AttributeError(f"{kind} is immutable. Use .replace({name}=...) for a changed copy.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable.")


def unchecked(record: R, **changes: Any) -> R:
    """A copy with changes that the package itself worked out."""
    changed = copy.copy(record)
    changed._fill(**changes)
    return changed
