"""kviff_tracker: `node` has the lifecycle, and `session` leads from `inputs` to `outputs`."""
