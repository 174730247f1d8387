"""The `kviff` command. It may import everything."""
