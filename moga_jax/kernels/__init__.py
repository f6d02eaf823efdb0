"""The hot functions. Each has a JAX form, which defines it, and faster forms in `cpp/` for a CPU
and in `cuda/` for an NVIDIA GPU."""
