/**:
  ros__parameters:
    format_version: 1
    state_model: "kviff_ros.scenarios.linear:MODEL"
    filter:
      particles: 1000
      paper:
        step_size: 0.001
        steps: 50
        initialiser: "pf"
    sensors:
      file: "sensors.csv"
