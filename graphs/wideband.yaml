description: A HyperSARA cube of calibrated data, averaged in time first.
output: wideband
steps:
  - convert:
      output: averaged.zarr
      time-average: 2
  - image:
      method: hypersara
      size: 256
      channels: 8
