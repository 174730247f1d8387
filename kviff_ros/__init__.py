"""Track moving sources from summed sensor amplitudes."""
