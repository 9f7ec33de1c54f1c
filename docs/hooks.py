"""MkDocs hooks: the README is the home page, files linked outside docs/ come along, and api.md lists every name."""

import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from griffe import Docstring
from mkdocs.structure.files import File, Files

import daskcal
from daskcal.accessor import Accessor

ROOT = Path(__file__).parents[1]
NAMES_GO_HERE = "<!-- public names -->"
LINKED = ("LICENSE", "graphs/*", "examples/*.ipynb")


def on_files(files: Files, config: Any) -> Files:
    files.append(File.generated(config, "index.md", content=(ROOT / "README.md").read_text().replace("](docs/", "](")))
    for pattern in LINKED:
        for path in ROOT.glob(pattern):
            files.append(File.generated(config, str(path.relative_to(ROOT)), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    if NAMES_GO_HERE in markdown:
        return markdown.replace(NAMES_GO_HERE, "\n\n".join(_public_entries()))
    return markdown.replace("](../", "](")


def _public_entries() -> Iterator[str]:
    public = {f"daskcal.{name}": getattr(daskcal, name) for name in daskcal.__all__ if name != "__version__"}
    for name, member in (public | {".daskcal": Accessor}).items():
        yield f"## {name}"
        yield from _sections(member)
        for own, value in vars(member).items() if inspect.isclass(member) else ():
            if not own.startswith("_") and inspect.getdoc(value):
                yield f"### {name.removeprefix('daskcal.')}.{own}"
                yield from _sections(value)


def _sections(member: Any) -> Iterator[str]:
    """From the imported object, as the entries of options are in no source file."""
    for section in Docstring(inspect.getdoc(member) or "").parse("numpy", warnings=False):
        if isinstance(section.value, str):
            yield section.value
            continue
        yield f"**{section.kind.value.capitalize()}**"
        if section.kind.value == "examples":
            yield from (text if kind.value == "text" else f"```pycon\n{text}\n```" for kind, text in section.value)
        elif isinstance(section.value, list):
            yield from map(_definition, section.value)
        else:
            yield section.value.description


def _definition(item: Any) -> str:
    default = getattr(item, "value", None)
    parts = [getattr(item, "name", None), item.annotation, default and f"default {default}"]
    return ", ".join(f"`{part}`" for part in parts if part) + "\n:   " + " ".join(item.description.split())
