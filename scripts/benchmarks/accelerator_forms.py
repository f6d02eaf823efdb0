"""Running the code for accelerators on a CPU, and counting the trips of its loops."""

import collections
import contextlib
import sys
from pathlib import Path
from unittest import mock

import jax
from jax import lax

from moga_jax.backend import program_cache
from moga_jax.kernels import native


@contextlib.contextmanager
def clear_programs():
    jax.clear_caches()
    try:
        with mock.patch.object(program_cache, "_cache", collections.OrderedDict()):
            yield
    finally:
        jax.clear_caches()


@contextlib.contextmanager
def planned_for_an_accelerator():
    """The driver lays its runs out as it would on a GPU."""
    with clear_programs(), mock.patch.object(jax, "default_backend", lambda: "gpu"):
        yield


@contextlib.contextmanager
def as_an_accelerator():
    """That, and every kernel takes its JAX form."""
    with planned_for_an_accelerator(), mock.patch.object(native, "get_instructions", lambda: None):
        yield


@contextlib.contextmanager
def named_loops(count=False):
    """Name each loop whose length is not known after the function that holds it, such as
    `loop_prune_one_round`. With `count`, what this yields counts their trips, once for a whole
    `vmap`."""
    trips, while_loop, fori_loop = collections.Counter(), lax.while_loop, lax.fori_loop

    def named(loop, body, before, carry):
        frame = sys._getframe(2)
        while Path(frame.f_code.co_filename).stem == "xla":
            frame = frame.f_back
        name = f"loop_{frame.f_code.co_name.strip('_')}"

        def counted(*arguments):
            if count:
                jax.debug.callback(lambda: trips.update([name]))
            return body(*arguments)

        with jax.named_scope(name):
            return loop(*before, counted, carry)

    def new_while(going, body, carry):
        return named(while_loop, body, (going,), carry)

    def new_fori(first, last, body, carry):
        return named(fori_loop, body, (first, last), carry)

    with mock.patch.multiple(lax, while_loop=new_while, fori_loop=new_fori):
        yield trips
