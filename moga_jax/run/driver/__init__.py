"""Taking runs to their ends: chunks, threads, devices, processes and the clock."""
