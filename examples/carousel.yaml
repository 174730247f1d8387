# One target on the carousel of carousel.py, among nine noisy sensors.
/**:
  ros__parameters:
    motion:
      model: "carousel:move"
      noise: 0.02
    targets:
      count: 1
      initial_state: [5.0, 3.0]
    sensors:
      file: sensors.csv
      noise: 0.5
