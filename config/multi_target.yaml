# The multi-target model of arXiv 2509.18589: four targets in a cellular flow, heard by a 5 x 5 grid of sensors.
/**:
  ros__parameters:
    format_version: 1
    filter:
      method: kviff
      particles: 500
      paper:  # used with method: kviff_paper
        initialiser: enkf
        step_size: 5.0e-5
        steps: 200
        bandwidth: 10.0
    motion:
      model: hamiltonian
      period: 0.1
      noise: 0.31622776601683794  # a variance of 0.1 a second
    targets:
      count: 4
      initial_state: [1.0, 0.0, 2.0, 0.0, 3.0, 0.0, 4.0, 0.0]
    signal:
      amplitude: 10.0
      exponent: 1.0
      offset: 0.1
    sensors:  # Their ids are 0 to 24, in this order.
      scale: linear
      noise: 0.03162277660168379  # a variance of 0.001
      x: [
        -4.0, -2.0, 0.0, 2.0, 4.0,
        -4.0, -2.0, 0.0, 2.0, 4.0,
        -4.0, -2.0, 0.0, 2.0, 4.0,
        -4.0, -2.0, 0.0, 2.0, 4.0,
        -4.0, -2.0, 0.0, 2.0, 4.0]
      y: [
        -4.0, -4.0, -4.0, -4.0, -4.0,
        -2.0, -2.0, -2.0, -2.0, -2.0,
        0.0, 0.0, 0.0, 0.0, 0.0,
        2.0, 2.0, 2.0, 2.0, 2.0,
        4.0, 4.0, 4.0, 4.0, 4.0]
