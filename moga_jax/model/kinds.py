"""The columns of each kind of typed variable. It is all that the engine's programs depend on."""

from typing import NamedTuple

import jax
import numpy as np

from moga_jax.backend import Numbers
from moga_jax.model import stacking, validation
from moga_jax.model.layout import Layout
from moga_jax.model.variables import Categorical, Grid, is_wide


class Kinds(NamedTuple):
    log: tuple[int, ...]
    stepped: tuple[int, ...]
    whole: tuple[int, ...]
    categories: tuple[int, ...]
    permutations: tuple[tuple[int, int], ...]  # where each starts and ends

    @property
    def unordered(self) -> tuple[int, ...]:
        return self.categories + tuple(j for ends in self.permutations for j in range(*ends))

    @property
    def discrete(self) -> tuple[int, ...]:
        return self.stepped + self.whole + self.unordered


def kinds_of(layout: Layout | None) -> Kinds | None:
    """None where every variable is a plain number."""
    if layout is None or not layout.forms:
        return None
    columns = layout.columns()

    def parts(kind: object) -> list[range]:
        return [columns[i] for i, form in layout.forms if kind in (type(form), form)]

    single = (tuple(j for p in parts(k) for j in p) for k in ("log", Grid, "integer", Categorical))
    kinds = Kinds._make((*single, tuple((p.start, p.stop) for p in parts("permutation"))))
    return kinds if any(kinds) else None


def steps_of(layout: Layout, ub: Numbers, dtype: np.dtype) -> np.ndarray | None:
    """Each variable's step, or 1 for one that has none."""
    steps, columns = np.ones(layout.size, dtype), layout.columns()
    grids = [(i, form) for i, form in layout.forms if isinstance(form, Grid)]
    for i, (low, step, _) in grids:
        steps[columns[i]] = step
        largest = 0 if validation.is_traced(ub) else np.abs(ub[columns[i]]).max()
        if step < 16 * np.finfo(dtype).eps * max(abs(low), largest):
            raise ValueError(
                f"step={step} of {layout.names()[i]} is too fine for {dtype} over its range. Use "
                'dtype="float64", or leave step out.'
            )
    return steps if grids else None


def refuse_untraceable(layout: Layout, dtype: np.dtype) -> None:
    for i, form in ((i, form) for i, form in layout.forms if isinstance(form, Categorical)):
        if not stacking.is_numeric(form.table):
            raise TypeError(
                f"The categories of {layout.names()[i]} are not numbers or pytrees "
                "of one structure, which JAX needs. Give a dict from labels to numbers, such as "
                '{"oak": 0.75, "ash": 0.68}, or pass host=True.'
            )
        for column in jax.tree.leaves(form.table):
            if (loss := _loss(column, dtype)) is not None:
                raise ValueError(f"A category of {layout.names()[i]} {loss}")


def _loss(column: Numbers, dtype: np.dtype) -> str | None:
    if dtype != np.float32 or not isinstance(column, np.ndarray):
        return None
    if is_wide(column):
        lost = column[column.astype(dtype).astype(object) != column.astype(object)]
        remedy = 'Pass dtype="float64" to Problem.'
        return f"holds {lost[0]}, which float32 would round. {remedy}" if lost.size else None
    sizes = np.abs(column).max(tuple(range(1, column.ndim)), initial=0)
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    ends = (sizes.min(), sizes.max()) if sizes.size and sizes.dtype.kind == "f" else ()
    return next(filter(None, (validation.lost_in(end, dtype) for end in ends)), None)


def refuse_sums(
    kinds: Kinds, labels: tuple[object, ...], name: str, matrix: Numbers | None
) -> None:
    if matrix is not None and not validation.is_traced(matrix):
        for j in (j for j in kinds.unordered if matrix[:, j].any()):
            raise ValueError(
                f"{name} uses {labels[j]}, but a category or a permutation has no size to add up. "
                "State that constraint as ineq or eq."
            )
