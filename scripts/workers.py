"""The command for benchmarks/workers.py."""

from benchmarks.workers import main

if __name__ == "__main__":
    main()
