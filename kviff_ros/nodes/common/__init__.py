"""What the nodes share: arguments, parameters, and messages built from estimates."""
