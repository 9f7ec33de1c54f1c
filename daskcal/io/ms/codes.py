"""The numbers and names with which a Measurement Set describes correlations and frames."""

CORRELATIONS = dict(enumerate("I Q U V RR RL LR LL XX XY YX YY RX RY LX LY XR XL YR YL PP PQ QP QQ".split(), 1))  # noqa: SIM905
FREQUENCY_FRAMES = dict(enumerate(("REST", "LSRK", "LSRD", "BARY", "GEO", "TOPO", "GALACTO", "LGROUP", "CMB")))
_FIXED_FRAMES = (
    *("J2000", "JMEAN", "JTRUE", "APP", "B1950", "B1950_VLA", "BMEAN", "BTRUE", "GALACTIC", "HADEC", "AZEL", "AZELSW"),
    *("AZELGEO", "AZELSWGEO", "JNAT", "ECLIPTIC", "MECLIPTIC", "TECLIPTIC", "SUPERGAL", "ITRF", "TOPO", "ICRS"),
)
_BODIES = ("MERCURY", "VENUS", "MARS", "JUPITER", "SATURN", "URANUS", "NEPTUNE", "PLUTO", "SUN", "MOON", "COMET")
DIRECTION_CODES = dict(enumerate(_FIXED_FRAMES)) | dict(enumerate(_BODIES, 32))
DIRECTION_FRAMES = {
    "J2000": "fk5",
    "B1950": "fk4",
    "ICRS": "icrs",
    "GALACTIC": "galactic",
    "AZEL": "altaz",
    "COMET": "ephemeris",
}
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
