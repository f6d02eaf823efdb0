"""What runs return: results, batches and studies, and their tables."""
