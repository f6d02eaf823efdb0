"""Features. Each takes `Rules`, gives `Rules`, and keeps its own part of the state."""
