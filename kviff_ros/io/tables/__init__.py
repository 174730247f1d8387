"""Text tables as people save them: encodings, dialects, headers, cells and times."""
