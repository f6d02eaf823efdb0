"""The base class of `Problem` and `Options`: an immutable pytree that checks what users build."""

import copy
import dataclasses
import inspect
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, ClassVar, Generic, Self, TypeVar, dataclass_transform

import jax

from moga_jax.model import limits, tables, validation

R = TypeVar("R", bound="Record")
Written = TypeVar("Written")
Read = TypeVar("Read")


class Record:
    """An immutable pytree.

    A subclass names its `_static` and `_traced` fields, and sets them once.
    """

    _static: ClassVar[tuple[str, ...]]
    _traced: ClassVar[tuple[str, ...]]
    # Traced fields that the package works out before a run. They are None in what users build.
    _derived: ClassVar[tuple[str, ...]] = ()
    # Static fields that follow from the others.
    _implied: ClassVar[tuple[str, ...]] = ()
    # Arguments as the user gave them, where cleaning loses something that `replace` needs.
    _given: dict[str, object]
    # The settings that the user named, even at their defaults. JAX's copies do not know them.
    _named: frozenset[str] | None = None

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(
            cls, cls._flatten_with_keys, cls._unflatten, cls._flatten
        )

    def _set_fields(self, **fields: object) -> None:
        """Set fields in place, past the guard that keeps the record immutable."""
        self.__dict__.update(fields)

    def _replace_unchecked(self, **fields: object) -> Self:
        """Return a copy with some fields replaced by values that need no check."""
        new = copy.copy(self)
        new._set_fields(**fields)
        return new

    def _check_together(self) -> None:
        """Check the fields that depend on one another."""

    def _flatten(self) -> tuple[list[object], tuple[object, ...]]:
        """Split the record into its traced leaves and its static fields, for JAX."""
        fields = self.__dict__
        leaves = [fields.get(name) for name in self._traced + self._derived]
        return leaves, tuple(getattr(self, name) for name in self._static + self._implied)

    def _flatten_with_keys(self) -> tuple[list[tuple[object, object]], tuple[object, ...]]:
        """Split the record like `_flatten`, with each leaf's attribute name for JAX's paths."""
        leaves, static = self._flatten()
        keys = map(jax.tree_util.GetAttrKey, self._traced + self._derived)
        return list(zip(keys, leaves, strict=True)), static

    @classmethod
    def _unflatten(cls, static: tuple[object, ...], leaves: Iterable[object]) -> Self:
        """Rebuild a record for JAX, without any check."""
        # JAX rebuilds pytrees around batched arrays and placeholders, which no check would pass.
        record = object.__new__(cls)
        names = cls._static + cls._implied + cls._traced + cls._derived
        record._set_fields(_given={}, **dict(zip(names, (*static, *leaves), strict=True)))
        return record

    def replace(self, **changes: object) -> Self:
        """Return a copy with some settings changed, checked like a new one."""
        fields = {name: getattr(self, name) for name in self._static + self._traced}
        new = type(self)(**(fields | self._given | changes))
        new._set_fields(_named=None if self._named is None else self._named.union(changes))
        return new

    def __setattr__(self, name: str, value: object) -> None:
        kind = type(self).__name__
        validation.check_names(kind, [name], self._static + self._traced)
        raise AttributeError(f"{kind} is immutable. Use .replace({name}=...) for a changed copy.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable.")


@dataclasses.dataclass(frozen=True)
class Setting(Generic[Written, Read]):
    """The declaration of one option.

    `Written` is the type that users pass, and `Read` the type that the engine reads.
    """

    default: object
    check: Callable[..., object]  # not applied to None, where that is the default
    doc: str
    static: bool = False  # whether it sets a shape or picks code; the others are traced

    if TYPE_CHECKING:  # an instance holds the value itself

        def __get__(self, record: object, owner: object) -> Read: ...
        def __set__(self, record: object, value: Written | Read) -> None: ...


@dataclass_transform(kw_only_default=True)
def declare_settings(cls: type[R]) -> type[R]:
    """Give a record class a constructor, a signature and a docstring from its `Setting` fields."""
    declared = {name: s for name, s in vars(cls).items() if isinstance(s, Setting)}

    def __init__(self: R, **given: object) -> None:
        validation.check_names(cls.__name__, given, declared)
        values = {name: s.default for name, s in declared.items()}
        clean = {n: declared[n].check(n, v) for n, v in given.items() if v is not values[n]}
        # Labels can be matched only once there is a problem.
        labelled = {
            n: copy.deepcopy(v)
            for n, v in given.items()
            if tables.get_frame_labels(v) and limits.get_length(v)
        }
        self._set_fields(_given=labelled, _named=frozenset(given), **values | clean)
        self._check_together()

    kind = inspect.Parameter.KEYWORD_ONLY
    parameters = [inspect.Parameter(n, kind, default=s.default) for n, s in declared.items()]
    lines = (f"\n    {name}: {s.doc}" for name, s in declared.items())
    made = {
        "__init__": __init__,
        "__signature__": inspect.Signature(parameters),
        "__doc__": f"{inspect.getdoc(cls)}\n\nArgs:{''.join(lines)}",
        "_static": tuple(name for name, s in declared.items() if s.static),
        "_traced": tuple(name for name, s in declared.items() if not s.static),
    }
    for name, value in made.items():
        setattr(cls, name, value)
    return cls
