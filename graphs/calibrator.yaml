description: Delay, gain and bandpass on a calibrator at the phase centre; then an image of the corrected data.
output: calibrator
steps:
  - calibrate:
      model: point
      terms:
        - K:type=delay,time=scan
        - G:time=1
        - B:time=inf,freq=1
      corrected: CORRECTED_DATA
  - image:
      data: CORRECTED_DATA
      size: 256
