"""The numbers and names with which a Measurement Set describes correlations and frames."""

CORRELATIONS = dict(enumerate("I Q U V RR RL LR LL XX XY YX YY RX RY LX LY XR XL YR YL PP PQ QP QQ".split(), 1))  # noqa: SIM905
FREQUENCY_FRAMES = dict(enumerate(("REST", "LSRK", "LSRD", "BARY", "GEO", "TOPO", "GALACTO", "LGROUP", "CMB")))
DIRECTION_CODES = {0: "J2000", 4: "B1950", 8: "GALACTIC", 10: "AZEL", 21: "ICRS"}
DIRECTION_FRAMES = {"J2000": "fk5", "B1950": "fk4", "ICRS": "icrs", "GALACTIC": "galactic", "AZEL": "altaz"}
UNKNOWN_FRAME = "Undefined"
UNKNOWN_FREQUENCY_CODE = 64

VALUE_TYPES = {
    "complex": "complex64",
    "dcomplex": "complex128",
    "float": "float32",
    "double": "float64",
    "boolean": "bool",
}

# Per-row variables and their columns.
ROW_COLUMNS = {
    "TIME_CENTROID": "TIME_CENTROID",
    "EFFECTIVE_INTEGRATION_TIME": "EXPOSURE",
    "INTEGRATION_TIME": "INTERVAL",
}
