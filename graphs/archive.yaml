description: Calibrate and image each observation of an archive, which stays untouched.
archive: true
output: reprocessed
steps:
  - convert:
      output: data.zarr
  - calibrate:
      model: MODEL_DATA
      corrected: CORRECTED_DATA
  - image:
      data: CORRECTED_DATA
      size: 512
