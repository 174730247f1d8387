"""The physics: motion, the signal law, the gain map and the floor plan. It imports up to filters."""
