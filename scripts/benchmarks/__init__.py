"""Measuring speed and quality beside the peers. ../README.md lists the commands."""
