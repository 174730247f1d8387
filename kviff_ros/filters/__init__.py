"""The mathematics: filters for any state-space model. Imports nothing from the rest of the package."""
