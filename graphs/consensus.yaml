description: Gains for each patch of a sky file, smooth in frequency; then an image of what is left.
output: consensus
steps:
  - calibrate:
      model: sky.skymodel
      time-interval: 10
      consensus: auto
      residual: RESIDUAL_DATA
  - image:
      method: dirty
      data: RESIDUAL_DATA
