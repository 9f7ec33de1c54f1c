"""MkDocs hooks: the README is the home page, files linked outside docs/ come along, and api.md lists every name."""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import daskcal

ROOT = Path(__file__).parents[1]
LINKED = ("LICENSE", "graphs/*", "examples/*.ipynb")


def on_files(files: Files, config: Any) -> Files:
    files.append(File.generated(config, "index.md", content=(ROOT / "README.md").read_text().replace("](docs/", "](")))
    for pattern in LINKED:
        for path in ROOT.glob(pattern):
            files.append(File.generated(config, str(path.relative_to(ROOT)), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    public = [getattr(daskcal, name) for name in daskcal.__all__ if name != "__version__"]
    entries = [_entry(member, f"daskcal.{member.__name__}") for member in public]
    entries.append(_entry(daskcal.accessor.Accessor, ".daskcal"))
    return markdown.replace("](../", "](").replace("<!-- public names -->", "\n".join(entries))


def _entry(member: Any, heading: str) -> str:
    return f"::: {member.__module__}.{member.__name__}\n    options: {{heading: {heading}, toc_label: {heading}}}\n"
