"""Which torch device to run on, and the way back from it."""
