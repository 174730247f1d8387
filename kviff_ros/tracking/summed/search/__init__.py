"""Finding targets from one scan: where they are, and how many. docs/counting.md has the equations."""
