"""Answers that a checkpoint keeps, by which a later call's functions are recognised."""

import jax
import numpy as np

from moga_jax.backend import Numbers
from moga_jax.engine.task import Task
from moga_jax.evaluation import host, sameness
from moga_jax.evaluation.calls import evaluate
from moga_jax.evaluation.ledger import Call
from moga_jax.evaluation.programs import precision
from moga_jax.model import Scores, State, codec, outline, validation
from moga_jax.model.categories import Categorical
from moga_jax.storage import identity, rows
from moga_jax.storage.rows import Row

_POINTS = 8  # by which a compiled function is recognised
_GOES_ON = "The run goes on from its stored scores. If the problem has changed, name another file."


def made(task: Task, state: State | None, call: Call | None) -> Row | None:
    """A host function is known by a `call` that the run has made anyway."""
    if task.problem.host:
        return call and rows.flatten({"x": call.x, "seed": call.seed, **call.scores._asdict()})
    assert state is not None
    x = np.asarray(state.x)[np.linspace(0, len(state.x) - 1, _POINTS).astype(int)]
    return rows.flatten({"x": x, **_compiled_scores(task, x)._asdict()})


def _compiled_scores(task: Task, x: Numbers) -> Scores:
    with precision(task.problem):
        return jax.device_get(task.programs.jit(evaluate)(task.inputs[0], x))


def changed(task: Task, probe: Row, writer: codec.Writer) -> str | None:
    """How the functions have changed for certain. What is in doubt draws a warning. `writer`
    learns the classes in a host function's extra outputs, which a file cannot hold."""
    problem, old = task.problem, Scores(*(probe[name] for name in Scores._fields))
    if not problem.host:
        return sameness.difference(old, _compiled_scores(task, probe["x"]))
    call = Call(probe["x"], tuple(probe["seed"].tolist()) if "seed" in probe else None, old)

    def ask() -> Scores:
        with precision(problem):
            found = host.again(problem, call)
        writer(found.aux)
        return found.scores

    try:
        found = sameness.mismatch(old, ask)
    except (Exception, SystemExit) as error:
        if problem.on_error == "raise":
            error.add_note(
                "fun was called at a stored point, to see that the checkpoint is its own."
            )
            raise
        validation.warn(f"At a point that the checkpoint holds, fun raised {error!r}. {_GOES_ON}")
        return None
    if found and (problem.stochastic or not found.steady):
        validation.warn(
            f"At a point that the checkpoint holds, {found.words}. So fun has changed, or has "
            f"noise that the seed does not fix. {_GOES_ON}"
        )
        return None
    return found.words if found else None


def changed_category(stored: str, now: str) -> str | None:
    """Describe the first `Categorical` whose values differ between two outlines."""
    if stored == now:
        return None
    before = _categories(stored)
    for name, new in _categories(now).items():
        if (old := before.get(name, new)) != new:
            return f"the categories of {name} were {old} and are now {new}"
    return None


def _categories(structure: str) -> dict[str, str]:
    forms = {variable.name: variable.form for variable in outline.variables(structure)}
    return {n: identity.describe(f.values) for n, f in forms.items() if isinstance(f, Categorical)}
