"""What a file holds of a sweep, beside its runs."""

from collections.abc import Sequence

from moga_jax.backend import PyTree
from moga_jax.model import codec
from moga_jax.model.record import Record
from moga_jax.results import volumes
from moga_jax.results.batch import Batch
from moga_jax.results.grid import Grid
from moga_jax.results.result import Result
from moga_jax.results.study import PartialStudy, Study, grid_of, reference_points
from moga_jax.storage.rows import Row

Header = dict[str, PyTree]


def header(grid: Grid, seeds: Sequence[int]) -> Header:
    """Code, such as an operator, leaves its label."""
    settings = [
        {
            name: labels[name] if callable(v) or isinstance(v, Record) else codec.as_json(v)
            for name, v in row.items()
        }
        for row, labels in zip(*grid, strict=True)
    ]
    return {"settings": settings, "labels": grid.labels, "seeds": list(seeds)}


def _grid(header: Header) -> Grid:
    rows = ({name: codec.from_json(v) for name, v in row.items()} for row in header["settings"])
    return Grid(tuple(rows), tuple(header["labels"]))


def stored(study: Study) -> tuple[Header, Row]:
    points = {
        "reference_point" + f".{i}" * (name is not None): point
        for i, (name, point) in enumerate(reference_points(study).items())
    }
    partial = {"cells": study.cells, "gaps": study.gaps} if isinstance(study, PartialStudy) else {}
    found = header(grid_of(study), study.seeds) | partial | {"kind": "Study"}
    return found, points | {"hypervolumes": study.hypervolumes}


def restored(header: Header, scores: Row, runs: Batch) -> Study:
    grid = _grid(header)
    points: PyTree = scores.get("reference_point")
    if points is None:
        points = {name: scores[f"reference_point.{i}"] for i, name in enumerate(grid.problems())}
    fields = (
        runs,
        grid.settings,
        tuple(header["seeds"]),
        points,
        scores["hypervolumes"],
        grid.labels,
    )
    if "cells" not in header:
        return Study(*fields)
    return PartialStudy(*fields, tuple(header["cells"]), header["gaps"])


def of_checkpoint(header: Header, begun: dict[int, Result]) -> PartialStudy:
    grid, seeds = _grid(header), tuple(header["seeds"])
    results = [*map(begun.get, range(len(grid.settings) * len(seeds)))]
    return volumes.so_far(results, grid, seeds, dict(codec.from_json(header["given"])), gaps=False)
