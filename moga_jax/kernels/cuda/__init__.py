"""The kernels' form for NVIDIA GPUs: a thread block for each run, compiled for its shapes."""
