description: Self-calibration of a target from a point source, with the result applied to the input.
output: selfcal
steps:
  - selfcal:
      model: point
      time-interval: 1
      amplitude-interval: 10
      size: 256
      weighting: briggs
  - apply:
      gains: "{output}/selfcal"
      corrected: CORRECTED_DATA
