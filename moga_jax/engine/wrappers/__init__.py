"""Features of every algorithm. Each takes `Rules`, returns `Rules`, and keeps its own state."""
