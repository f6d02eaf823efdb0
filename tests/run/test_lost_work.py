"""Work that a file should hold is never lost in silence."""

import errno
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import SMALL, assert_same_run, line, on_host

import moga_jax as moga
from moga_jax.run import saving
from moga_jax.storage import files

FULL = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_a_second_call_on_one_file_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "_PATIENCE", 0.1)
    path, refused = tmp_path / "run.npz", []

    def intrude(progress):
        if progress.generation == 0:
            with pytest.raises(ValueError, match="in use by another call") as found:
                moga.minimize(on_host(line), SMALL, checkpoint=path)
            with pytest.raises(ValueError, match="in use by another call"):
                moga.save(path, other)
            refused.append(found)

    other = moga.minimize(on_host(line), SMALL)
    moga.minimize(on_host(line), SMALL, checkpoint=path, callback=intrude)
    assert refused
    assert_same_run(moga.minimize(on_host(line), SMALL, checkpoint=path), other)


@pytest.mark.parametrize("freed", [False, True])
def test_a_full_disk_ends_in_an_error_with_the_whole_result(tmp_path, monkeypatch, freed):
    path, encode, is_full = tmp_path / "run.npz", files.encode, [False]

    def write(*arguments):
        if is_full[0]:
            raise FULL
        encode(*arguments)

    def fill(progress):
        is_full[0] = progress.generation > 5 and not (freed and progress.generation > 20)

    def run():
        with pytest.warns(UserWarning, match="could not be written"):
            return moga.minimize(
                on_host(line), SMALL, checkpoint=path, checkpoint_interval=0, callback=fill
            )

    monkeypatch.setattr(files, "encode", write)
    if freed:
        assert_same_run(run(), moga.load(path))
        return
    with pytest.raises(OSError, match="No space left") as found:
        run()
    assert found.value.errno == errno.ENOSPC and moga.load(path).generations == 5
    assert_same_run(found.value.partial_result, moga.minimize(on_host(line), SMALL))


@pytest.mark.parametrize("last_full", [20, 30])
def test_a_journal_catches_up_or_ends_in_an_error(tmp_path, monkeypatch, last_full):
    path, opened, is_full = tmp_path / "points.jsonl", Path.open, [False]

    def open_(self, *arguments, **named):
        if is_full[0] and self == path:
            raise FULL
        return opened(self, *arguments, **named)

    def fill(progress):
        is_full[0] = 5 < progress.generation <= last_full

    def run():
        with pytest.warns(UserWarning, match="could not be written"):
            return moga.minimize(on_host(line), SMALL.replace(keep_evaluations=path), callback=fill)

    monkeypatch.setattr(Path, "open", open_)
    if last_full < 30:
        x = run().evaluated.x[:, 0].tolist()
        assert [json.loads(row)["x[0]"] for row in path.read_text().splitlines()] == x
        return
    with pytest.raises(OSError, match="No space left") as found:
        run()
    assert found.value.partial_result.generations == 30


INNER = np.dtype([("at", [("x", "f4"), ("y", "i2", (2,))]), ("name", "U3")], align=True)
ODD = {
    "no time": pd.NaT,
    "strings": np.array(["ash", "oak"], np.dtypes.StringDType()),
    "nested": np.array([((1.5, (2, 3)), "ash")], INNER),
    "with objects": np.array([(1, "ash")], [("count", "i4"), ("what", "O")]),
}


@pytest.mark.parametrize("kind", ODD)
def test_odd_extra_outputs_open_and_resume(tmp_path, kind):
    problem, path = on_host(lambda x: (line(x), {"odd": ODD[kind]}), has_aux=True), tmp_path / "a"
    moga.minimize(problem, SMALL.replace(max_generations=1), checkpoint=path)
    moga.save(
        tmp_path / "b", moga.minimize(problem, SMALL.replace(max_generations=2), checkpoint=path)
    )
    for result in map(moga.load, (path, tmp_path / "b")):
        assert result.generations == 2
        for found in result.aux["odd"]:
            assert (
                pd.isna(found) if kind == "no time" else found.dtype.names == ODD[kind].dtype.names
            )
            np.testing.assert_array_equal(
                *([] if kind == "no time" else a for a in (found, ODD[kind]))
            )
