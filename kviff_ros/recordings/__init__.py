"""CSV files, bags and parameter files, in and out."""
