"""The kernels for NVIDIA GPUs. A thread block takes one run, and is compiled for its shapes.

A thread mostly takes one member. `source.py` writes an entry with the shapes as constants, NVRTC
compiles it while the function is traced, `driver.py` loads it, and `cpp/launcher.h` launches it for
XLA. So these kernels need the compiled C++ library too. Read `block.cuh` and `pairs.cuh` first.

This form draws the JAX form's random numbers, so a test can compare children one by one.
"""
