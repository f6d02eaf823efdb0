"""The functions in which a generation spends its time.

Each has a JAX form, which defines it, and most have faster forms: in `cpp/` for a CPU, and in
`cuda/` for an NVIDIA GPU.

Read `survival/truncation.py` first, and then `survival/pairs_matrix.py` for dominance. The JAX form
holds a dominance matrix of N^2 bytes for a population of up to 1,024, and of N^2 bits up to 32,768.
Beyond that its memory grows with N. Outside a CUDA graph, an accelerator waits for the host at each
test of a loop, so this form uses `xla.run_unrolled_loop`, which tests after several rounds.

C++ and CUDA share `cpp/formulas.h`, and use no fused multiply-add. So the C++ form gives the same
bits with every instruction set and any number of threads. `cpp/call.h` checks each shape, and turns
an exception or a failed allocation into an error in Python.

To add a kernel:

- Write the JAX and C++ forms under one name, and list it in `cpp/library.cc`.
- Give it hard arguments in `scripts/kit/pools.py`, and compare the two forms in
  `tests/kernels/test_two_forms.py`.
- A CUDA form also needs a `Plan`, and a case in `scripts/kit/cuda_pools.py`.
- Run `python -m moga_jax.kernels.build`. A library is named after a digest of its sources, so a
  stale one is never loaded.

After any change to a generation, rerun `benchmark.py`, `profile_step.py` and `compile_for_gpu.py`
from `scripts/`.
"""
