# A file of format version 1. Users have files like it, so it is never edited, and must always open.
/**:
  ros__parameters:
    format_version: 1
    area: [-1.0, -1.0, 9.0, 7.0]
    global_frame_id: "office"
    filter:
      method: "kviff"
      particles: 300
      seed: 4
      device: "cpu"
    motion:
      model: "constant_velocity"
      noise: 0.3
      period: 0.45
    targets:
      count: 1
      height: 1.8
    signal:
      amplitude: 1.0e-06
      exponent: 1.7
      offset: 0.5
    sensors:
      file: "sensors.csv"
      ids: ["door", "000000000101", "b827eb4521b4"]
      scale: "db"
      gain: [0.5, 1.0, 2.0]
      background: [1.0e-10, 0.0, 2.0e-10]
      noise: [4.0, 5.0, 6.0]
      window: 0.2
    map:
      origin: [0.0, 0.0]
      spacing: 8.0
      shape: [2, 2]
      gain_db: [1.0, 0.0, 0.0, 0.0, 0.0, 2.0, 0.0, 0.0,
        0.0, 0.0, -3.0, 0.0]
    topics:
      clouds: ["amplitudes", "roof/amplitudes"]
