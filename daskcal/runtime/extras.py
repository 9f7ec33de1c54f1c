"""Libraries that only some features need."""

import importlib
from typing import Any

from daskcal.errors import InputError


def require(module: str, feature: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"daskcal needs {module} for {feature}; run `pip install {module}`") from None
