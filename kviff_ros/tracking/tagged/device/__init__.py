"""The part of a tag update that runs in torch. `ensembles` holds the particles, and `update` moves them."""
