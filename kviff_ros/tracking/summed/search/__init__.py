"""Finding targets from one scan: where they are, and how many."""
