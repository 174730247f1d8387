"""Every parameter: its declaration, its checks, and the typed sections that code reads. It imports core."""
