# Two rooms in one map frame. A section for one zone's node adds to the section for all.
/**:
  ros__parameters:
    targets:
      count: 0
      max_count: 4
/hall/kviff_tracker:
  ros__parameters:
    area: [0.0, 0.0, 6.0, 6.0]
/workshop/kviff_tracker:
  ros__parameters:
    area: [10.0, 0.0, 16.0, 6.0]
