"""The law, the map, the noise and the motion, and a trial of the tracker on readings that they have not seen."""
