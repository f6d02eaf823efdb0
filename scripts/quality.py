"""The command for benchmarks/quality.py."""

from benchmarks.quality import main

if __name__ == "__main__":
    main()
