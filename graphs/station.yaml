description: From a LOFAR station's XST files to an image of the whole sky and a catalogue.
output: station
steps:
  - convert:
      output: station.zarr
      positions: antennas.csv
  - image:
      method: active-set
      all-sky: true
