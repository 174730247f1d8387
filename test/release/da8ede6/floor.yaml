image: floor.pgm
resolution: 0.1
origin: [-0.1, -0.1, 0.0]
mode: trinary
negate: 0
occupied_thresh: 0.65
free_thresh: 0.196
