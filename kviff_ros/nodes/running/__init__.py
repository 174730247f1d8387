"""Starting nodes together: from launch files, and as child processes."""
