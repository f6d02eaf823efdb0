"""The command for benchmarks/gradients.py."""

from benchmarks.gradients import main

if __name__ == "__main__":
    main()
