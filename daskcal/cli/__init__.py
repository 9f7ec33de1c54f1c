"""The `daskcal` command. It parses and prints; numerical libraries load only once a command runs."""

from daskcal.cli.app import main

__all__ = ["main"]
