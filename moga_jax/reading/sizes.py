"""Options with the sizes that an algorithm chooses for a problem and a budget."""

from collections.abc import Callable

from moga_jax.model import Options, Problem, Settings
from moga_jax.model.options import find_changed_settings
from moga_jax.reading import initial, settings

Sizes = dict[str, int | None]  # some of `population_size`, `archive_size` and `Settings.batch`
Sizing = Callable[[Problem, Options, int], Sizes]  # it also gets the number of scored points


def chosen(sizing: Sizing | None, problem: Problem, options: Options) -> Sizes:
    if sizing is None:
        return {}
    scored, least = initial.count_given(problem, options)
    sizes = sizing(problem, options, scored)
    size = sizes.get("population_size")
    return sizes | {"population_size": max(size, least)} if size else sizes


def fitted(problem: Problem, options: Options, sizes: Sizes) -> Settings:
    if not sizes:
        return settings.fitted(problem, options)
    own = {name: size for name, size in sizes.items() if name != "batch"}
    found = settings.fitted(problem, options.replace(**own))
    # A checkpoint goes by what the user chose, so that it resumes with another budget.
    written = {name: value for name, value in find_changed_settings(options).items() if name in own}
    others = {name: value for name, value in (found.chosen or {}).items() if name not in own}
    return found.updated(chosen=others | written, batch=sizes.get("batch"))
