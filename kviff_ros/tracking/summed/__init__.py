"""Anonymous targets whose signals add up, in one joint ensemble."""
