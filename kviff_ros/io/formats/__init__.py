"""The project's file formats, a module each."""
