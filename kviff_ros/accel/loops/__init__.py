"""CPU twins of torch functions, for sizes at which a torch call costs more than its work."""
