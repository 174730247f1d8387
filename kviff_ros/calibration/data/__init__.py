"""A recording as one table, and what follows from its times and places alone."""
