"""Timing generations, in the same way for this package and for its peer."""

import time

GENERATIONS = 250
_SECONDS = 1.5


def time_generations(advance):
    """Call `advance(count)`, which waits for the device, until 250 generations are bred or the time
    is up. Gives the mean time in words. The first two generations warm the device up."""
    advance(1)
    advance(1)
    started, done = time.perf_counter(), 0
    while done < GENERATIONS - 2 and time.perf_counter() - started < _SECONDS:
        count = min(done + 1, GENERATIONS - 2 - done)
        advance(count)
        done += count
    return f"{(time.perf_counter() - started) / done * 1e6:,.0f} µs, to generation {done + 2}"
