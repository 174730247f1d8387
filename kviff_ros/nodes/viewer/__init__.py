"""kviff_viewer."""
