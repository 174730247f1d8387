"""A tracked site, as a still or a movie."""
