"""What a later JAX may change, and that the package leans on nothing private."""

import ast
import os
import re
import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import pytest
from support import ROOT, SMALL, two_bowls

import moga_jax as moga
from moga_jax.backend import jaxprs

FILES = sorted((ROOT / "moga_jax").rglob("*.py"))


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def test_the_package_names_nothing_private_of_another():
    trees = {file: ast.parse(file.read_text()) for file in FILES}
    nodes = [(file, node) for file, tree in trees.items() for node in ast.walk(tree)]
    ours = {"_asdict", "_fields", "_make", "_replace", "_getframe"}  # Python documents these
    for _, node in nodes:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            ours.add(node.name)
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            ours.add(getattr(node, "attr", getattr(node, "id", None)))
    for file, node in nodes:
        names = []
        if isinstance(node, ast.Attribute):
            names = [node.attr]
        elif isinstance(node, ast.Import | ast.ImportFrom):
            dotted = [getattr(node, "module", ""), *(alias.name for alias in node.names)]
            names = ".".join(dotted).split(".")
        elif isinstance(node, ast.Call):  # such as getattr, hasattr or import_module
            texts = [arg.value for arg in node.args if isinstance(arg, ast.Constant)]
            names = ".".join(t for t in map(str, texts) if re.fullmatch(r"[\w.]{2,}", t)).split(".")
        assert set(filter(is_private, names)) <= ours, f"{file}:{node.lineno}"


def test_one_file_uses_jaxs_interpreters():
    users = [file.name for file in FILES if "jax.interpreters" in file.read_text()]
    assert users == ["primitives.py"]


LATER = """
import sys, warnings, jax, numpy as np
from jax.extend import core
from jax.interpreters import mlir

def fail(*args, **kwargs):
    raise TypeError("a later JAX")

real = jax.ffi.ffi_call
exec(sys.argv[1])
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    import moga_jax as moga

    assert moga.nondominated_rank([(1, 2), (2, 3), (0, 9)]).tolist() == [1, 2, 1]
    assert jax.vmap(moga.nondominated_rank)(np.ones((2, 1, 2))).tolist() == [[1], [1]]
    if sys.argv[2:]:
        problem = moga.Problem(lambda x: (x[0], 1 - x[0] + x[1]), n_var=2, lb=0, ub=1)
        options = moga.Options(population_size=20, max_generations=50, thinning="once")
        for run in moga.minimize_batch(problem, options, seeds=range(3)):
            assert len(run.x) == 20 and run.x[:, 1].mean() < 0.05
    print(moga.environment()["kernels"], len(caught), *(warning.message for warning in caught))
"""
FAULTS = {
    "import": "sys.modules['jax.interpreters'] = None",
    "registering": "jax.ffi.register_ffi_target = fail",
    "tracing": "core.Primitive.def_abstract_eval = lambda *_: None",
    "mapping": "jax.custom_batching.custom_vmap.def_vmap = lambda *_: None",
    "lowering": "mlir.lower_fun = fail",
    "calling": "jax.ffi.ffi_call = fail",
    "compiling": "jax.ffi.register_ffi_target = lambda *_: None",
    "running": "jax.ffi.ffi_call = lambda *a, **k: lambda *x, **s: real(*a, **k)(*x)",
    "answer": "jax.ffi.ffi_call = lambda _, r, **k: lambda *x, **s: [np.ones(r[0].shape, 'i')]",
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_broken_kernels_give_the_jax_form_and_one_warning(fault):
    command = [sys.executable, "-c", LATER, FAULTS[fault], *["run"] * (fault == "tracing")]
    uncached = {"JAX_ENABLE_COMPILATION_CACHE": "false"}  # JAX would warn of its entries too
    text = subprocess.check_output(command, text=True, timeout=300, env=os.environ | uncached)
    assert text.startswith("None 1 ") and "Upgrade moga-jax, or install jax==" in text


def test_a_trace_that_cannot_be_read_is_compiled_anew():
    expected = moga.minimize(two_bowls(), SMALL)
    with (
        mock.patch.object(jaxprs, "_get_parameters", side_effect=AttributeError("params")),
        pytest.warns(RuntimeWarning, match="cannot read the traces"),
    ):
        np.testing.assert_allclose(moga.minimize(two_bowls(), SMALL).f, expected.f, atol=1e-6)


def test_the_check_of_indices_leaves_the_setting_as_it_was():
    with pytest.raises(IndexError):
        moga.minimize(moga.Problem(lambda x: x[2], n_var=2))
    assert not jax.config.jax_check_static_indices and jax.numpy.arange(2)[5] == 1
