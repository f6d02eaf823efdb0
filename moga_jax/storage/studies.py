"""What a file holds of a sweep, beside its runs."""

from collections.abc import Sequence

from moga_jax.backend import Json
from moga_jax.model import codec
from moga_jax.model.record import Record
from moga_jax.results import volumes
from moga_jax.results.batch import Batch
from moga_jax.results.grid import ByProblem, Grid
from moga_jax.results.result import Result
from moga_jax.results.study import (
    PartialStudy,
    Study,
    get_grid,
    get_reference_points,
    get_true_fronts,
)
from moga_jax.storage.rows import Row

Header = dict[str, Json]


def encode_header(grid: Grid, seeds: Sequence[int]) -> Header:
    """Encode a sweep's settings and seeds. Code, such as an operator, is reduced to its label."""
    settings = [
        {
            name: labels[name] if callable(v) or isinstance(v, Record) else codec.to_json(v)
            for name, v in row.items()
        }
        for row, labels in zip(*grid, strict=True)
    ]
    return {"settings": settings, "labels": grid.labels, "seeds": list(seeds)}


def _decode_grid(header: Header) -> Grid:
    """Rebuild a sweep's settings from a header."""
    rows = ({name: codec.from_json(v) for name, v in row.items()} for row in header["settings"])
    return Grid(tuple(rows), tuple(header["labels"]))


def encode_study(study: Study) -> tuple[Header, Row]:
    """Encode a study, apart from its runs, as a header and a row of its scores."""
    by_field = {
        "reference_point": get_reference_points(study),
        "true_front": get_true_fronts(study),
    }
    points = {
        field + f".{i}" * (name is not None): point
        for field, own in by_field.items()
        for i, (name, point) in enumerate(own.items())
    }
    partial = {"cells": study.cells, "gaps": study.gaps} if isinstance(study, PartialStudy) else {}
    found = encode_header(get_grid(study), study.seeds) | partial | {"kind": "Study"}
    return found, points | {"hypervolumes": study.hypervolumes}


def decode_study(header: Header, scores: Row, runs: Batch) -> Study:
    """Rebuild a study from its header, its row of scores and its runs."""
    grid = _decode_grid(header)

    def read_by_problem(field: str) -> ByProblem:
        if f"{field}.0" not in scores:
            return scores[field]
        return {name: scores[f"{field}.{i}"] for i, name in enumerate(grid.group_by_problem())}

    fields = (
        runs,
        grid.settings,
        tuple(header["seeds"]),
        read_by_problem("reference_point"),
        scores["hypervolumes"],
        grid.labels,
    )
    has_true_front = "true_front" in scores or "true_front.0" in scores
    true_front = read_by_problem("true_front") if has_true_front else None
    if "cells" not in header:
        return Study(*fields, None, true_front)
    return PartialStudy(*fields, tuple(header["cells"]), true_front, header["gaps"])


def decode_partial_study(header: Header, begun: dict[int, Result]) -> PartialStudy:
    """Rebuild a sweep's study so far, from a checkpoint's header and its runs by index."""
    grid, seeds = _decode_grid(header), tuple(header["seeds"])
    results = [*map(begun.get, range(len(grid.settings) * len(seeds)))]
    points, fronts = (dict(codec.from_json(header.get(n, []))) for n in ("given", "true_fronts"))
    return volumes.make_partial_study(results, grid, seeds, points, fronts, gaps=False)
