"""What the examples share: their command line, and where they find public data."""

import argparse
import os
from pathlib import Path


def arguments(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, help="where the figures go")
    parser.add_argument("--small", action="store_true", help="a quick size, as the tests run")
    parser.add_argument("--seed", type=int, default=0)
    parsed = parser.parse_args()
    parsed.folder.mkdir(parents=True, exist_ok=True)
    return parsed


def public_file(name: str) -> Path | None:
    """A file of the public data that DASKCAL_SHARED points to, if it is there."""
    path = Path(os.environ.get("DASKCAL_SHARED", Path(__file__).parents[2] / "shared")) / "data" / name
    if not path.exists():
        print(f"{name} is absent, so a built-in stand-in is used; set DASKCAL_SHARED to use it")
        return None
    return path
