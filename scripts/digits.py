"""The command for benchmarks/digits.py."""

from benchmarks.digits import main

if __name__ == "__main__":
    main()
