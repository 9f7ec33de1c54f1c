"""The errors that a user can mend. The command line prints them without a traceback and exits with status 2."""


class DaskcalError(Exception):
    """Base of every error that daskcal raises on purpose."""


class OptionError(DaskcalError, ValueError):
    """An option is malformed, out of range, or at odds with another."""


class InputError(DaskcalError):
    """An input is absent, damaged, incomplete or of an unsupported kind."""


class NoDataError(InputError):
    """Nothing usable is left to work on."""


class OutputError(DaskcalError):
    """An output exists already or cannot be written."""


class ClusterError(DaskcalError):
    """The Dask cluster cannot be reached or cannot run the job."""
