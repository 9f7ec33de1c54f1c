"""The least that a calibration of `di` must do: read four columns into reused buffers, and write one."""

import sys

import numpy as np
from casacore.tables import makearrcoldesc, table

ROWS = 20000

with table(sys.argv[1], readonly=False, ack=False) as ms:
    if "FLOOR" in ms.colnames():
        ms.removecols("FLOOR")
    cell = ms.getcell("DATA", 0).shape
    tiles = {"DEFAULTTILESHAPE": np.int32([cell[1], cell[0], 128])}
    ms.addcols(
        makearrcoldesc("FLOOR", 0j, 2, valuetype="complex"), {"TYPE": "TiledShapeStMan", "NAME": "Floor", "SPEC": tiles}
    )
    names = ("DATA", "MODEL_DATA", "WEIGHT_SPECTRUM", "FLAG")
    buffers = {name: np.empty((ROWS, *cell), ms.getcell(name, 0).dtype) for name in names}
    for start in range(0, ms.nrows(), ROWS):
        count = min(ROWS, ms.nrows() - start)
        for name, buffer in buffers.items():
            ms.getcolnp(name, buffer[:count], start, count)
        ms.putcol("FLOOR", buffers["DATA"][:count], start, count)
