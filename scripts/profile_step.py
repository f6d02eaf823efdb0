"""The command for benchmarks/profile_step.py."""

from benchmarks.profile_step import main

if __name__ == "__main__":
    main()
