"""The parameters as typed sections. A field is a parameter's one declaration: type, default, range and help."""
