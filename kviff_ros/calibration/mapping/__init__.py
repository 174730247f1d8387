"""What the site adds to the law: the gain map, how sure it is, and where targets go."""
