"""The entry points `minimize`, `minimize_batch` and `sweep`, and below them the driver."""
