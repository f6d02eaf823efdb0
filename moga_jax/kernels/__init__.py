"""The functions in which a generation spends its time.

Each has a JAX form, which defines it, and most have faster forms: in `cpp/` for a CPU, and in
`cuda/` for an NVIDIA GPU.
"""
