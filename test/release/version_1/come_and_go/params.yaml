/**:
  ros__parameters:
    format_version: 1
    motion:
      model: "hamiltonian"
      noise: 0.31622776601683794
    targets:
      count: 0
    sensors:
      file: "sensors.csv"
      noise: [0.03162277660168379]
