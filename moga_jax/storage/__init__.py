"""Files: their format, what goes into them, and checkpoints."""
