"""The hot functions. Each has a JAX form, which defines it, and a C++ form in `cpp/` for a CPU."""
