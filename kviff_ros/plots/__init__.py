"""The pictures, shared by the viewer and the commands."""
