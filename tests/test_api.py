"""Programs written against a release keep working. A line of api.txt may be added, but never changed or removed."""

import inspect
from pathlib import Path

from typer.main import get_command

import daskcal
from daskcal.accessor import Accessor
from daskcal.cli.app import app


def described(name, value):
    if inspect.isclass(value):
        yield f"class {name}({value.__base__.__name__})"
        for member, content in vars(value).items():
            if not member.startswith("_"):
                yield from described(f"{name}.{member}", content)
    elif callable(value):
        yield f"def {name}"
        for place, given in enumerate(inspect.signature(value).parameters.values()):
            position = "" if given.kind == given.KEYWORD_ONLY else f" at {place}"
            yield f"{name}({given.replace(annotation=given.empty)}){position}"
    else:
        yield name


def interface():
    for name in daskcal.__all__:
        yield from described(name, getattr(daskcal, name))
    yield from described(".daskcal", Accessor)
    for name, command in get_command(app).commands.items():
        for option in command.params:
            yield f"daskcal {name} {' '.join(option.opts + option.secondary_opts)}"


def test_names_signatures_and_flags_are_those_that_are_pinned():
    assert sorted(interface()) == sorted(Path(__file__).with_name("api.txt").read_text().splitlines())


def test_every_public_name_is_described():
    reference = (Path(__file__).parents[1] / "docs" / "reference.md").read_text()
    for name in set(daskcal.__all__) - {"__version__"}:
        assert getattr(daskcal, name).__doc__, name
        assert f"`{name}" in reference, name
