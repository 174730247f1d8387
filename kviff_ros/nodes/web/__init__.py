"""kviff_web: a tracker's topics as a live page. The page itself is in static/, and needs no build step."""
