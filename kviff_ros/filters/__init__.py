"""The mathematics: filters for any state-space model. It imports accel."""
