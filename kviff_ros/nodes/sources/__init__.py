"""The nodes that publish readings: kviff_simulator and kviff_player."""
