"""The parts of `accelerator.py`. Read `plan.py` first."""
