"""Calling a host function in other processes, or on the user's executor.

`pool.py` is the caller's side. The other files run in the workers, so they import nothing of this
package, which would bring JAX with it.
"""
