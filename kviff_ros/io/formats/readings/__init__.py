"""A readings file, long or wide: its rows are read in blocks, sorted on disk and cut into `Readings`."""
