"""Evaluations of a host function that gave no scores."""

from collections.abc import Mapping, Sequence

import numpy as np

from moga_jax.backend import Numbers
from moga_jax.model import Scores, validation


def widths(scores: Sequence[Numbers]) -> tuple[int, ...]:
    f, ineq, eq = scores
    return f.shape[1], ineq.shape[1], eq.shape[1]


def refuse_other_widths(scores: Scores, like: Scores) -> None:
    if widths(scores) == widths(like):
        return
    for name, one, other in zip(("fun", "ineq", "eq"), widths(scores), widths(like), strict=True):
        if one != other:
            raise ValueError(
                f"{name} returned {min(one, other)} values for one point and {max(one, other)} for "
                "another. Return the same number each time; for a failed evaluation, make each of "
                'them NaN, or pass on_error="continue".'
            )


def gives_up(returned: object) -> bool:
    """Whether an answer that could not be read holds None, NaN or nothing in place of values."""
    if isinstance(returned, Scores):
        return gives_up([part for part in returned if part is not None])
    if isinstance(returned, Mapping | list | tuple):
        parts = list(returned.values() if isinstance(returned, Mapping) else returned)
        return not parts or any(map(gives_up, parts))
    values = np.asarray(returned)
    return returned is None or (values.dtype.kind == "f" and bool(np.isnan(values).all()))


def as_nan(
    blocks: Sequence[Scores | BaseException | None], sizes: Sequence[int], like: Scores | None
) -> list[Scores]:
    """The blocks, with NaN for each that failed, is missing, or is not as wide as `like`."""
    errors = [block for block in blocks if isinstance(block, BaseException)]
    like = like or max((b for b in blocks if isinstance(b, Scores)), key=widths, default=None)
    if like is None:
        errors[0].add_note(
            "Every evaluation of the first population failed, so the run cannot go on."
        )
        raise errors[0]
    # Python shows a warning once for each text, so this one leaves out the exception's own.
    for kind in {type(error) for error in errors}:
        cause = "gave no scores that fit" if kind is Unreadable else f"raised {kind.__name__}"
        validation.warn(
            f'An evaluation {cause}. With on_error="continue" it counts as failed. '
            'on_error="raise" shows the whole error.'
        )
    return [
        block
        if isinstance(block, Scores) and widths(block) == widths(like)
        else Scores(*(np.full((size, a.shape[1]), np.nan, a.dtype) for a in like))
        for block, size in zip(blocks, sizes, strict=True)
    ]


class Unreadable(TypeError, ValueError):
    """The function returned, but not its scores."""
