"""`daskcal flag`."""

from daskcal.cli.execution import Given, Inputs, execute
from daskcal.cli.flags import Running, with_flags


@with_flags(without=["resume", "report"])
def flag(inputs: Inputs, *, given: Given, running: Running) -> None:
    """Flag bad samples in INPUT, and keep its first flags as FLAG_BACKUP.

    A selection limits where the other options act. Alone, it is itself flagged.
    """
    execute("flag", inputs, None, given, running)
