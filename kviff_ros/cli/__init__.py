"""The `kviff` command, a file per subcommand."""
