"""Finding targets from one frame: where they are, and how many."""
