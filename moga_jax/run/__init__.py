"""The front doors, and below them the driver."""
