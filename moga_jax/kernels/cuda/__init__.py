"""The kernels for NVIDIA GPUs. A thread block takes one run, and is compiled for its shapes."""
