"""Running an algorithm: chunks, threads, the clock, host functions and results."""
