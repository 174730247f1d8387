/**:
  ros__parameters:
    format_version: 1
    state_model: "kviff_ros.scenarios.cubic:MODEL"
    filter:
      particles: 50
      paper:
        step_size: 0.001
        steps: 50
        bandwidth: 1.0
        initialiser: "pf"
    sensors:
      file: "sensors.csv"
