# The acoustic model of Li and Coates, arXiv 1607.08799: four targets in a 40 m square, a sensor every 10 m.
/**:
  ros__parameters:
    format_version: 1
    area: [0.0, 0.0, 40.0, 40.0]
    filter:
      method: kviff
      particles: 500
    motion:
      model: constant_velocity
      period: 1.0
      covariance: [  # of x, y, vx, vy
        3.0, 0.0, 0.1, 0.0,
        0.0, 3.0, 0.0, 0.1,
        0.1, 0.0, 0.03, 0.0,
        0.0, 0.1, 0.0, 0.03]
    targets:  # The benchmark draws a prior mean for each run. Without one as initial_state, the area is searched.
      count: 4
      initial_std: [10.0, 10.0, 1.0, 1.0]
    signal:
      amplitude: 10.0
      exponent: 1.0
      offset: 0.1
    sensors:  # Their ids are 0 to 24, in this order.
      scale: linear
      noise: 0.1
      x: [
        0.0, 10.0, 20.0, 30.0, 40.0,
        0.0, 10.0, 20.0, 30.0, 40.0,
        0.0, 10.0, 20.0, 30.0, 40.0,
        0.0, 10.0, 20.0, 30.0, 40.0,
        0.0, 10.0, 20.0, 30.0, 40.0]
      y: [
        0.0, 0.0, 0.0, 0.0, 0.0,
        10.0, 10.0, 10.0, 10.0, 10.0,
        20.0, 20.0, 20.0, 20.0, 20.0,
        30.0, 30.0, 30.0, 30.0, 30.0,
        40.0, 40.0, 40.0, 40.0, 40.0]
