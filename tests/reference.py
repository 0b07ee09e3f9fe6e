"""The reference page, made from the code. `python -m tests.reference` writes it."""

import dataclasses
import inspect
import re
from pathlib import Path

import beam_sketches as bs
from beam_sketches import transforms
from beam_sketches.transforms.base import Sketching
from beam_sketches.transforms.options import SharedOptions
from beam_sketches.transforms.questions import QuestionOptions

PAGE = Path(__file__).parent.parent / "docs" / "reference.md"
HEAD = """# Reference

Every public name, with its parameters; `help()` has the rest of each docstring.
The [command line](command-line.md) has its own page.
"""


def _call(name, function):
    parameters = [
        one.replace(annotation=one.empty)
        for one in inspect.signature(function).parameters.values()
        if one.name != "self"
    ]
    return f"{name}{inspect.Signature(parameters)}"


def _row(name, thing):
    summary = re.sub(r"([|*<])", r"\\\1", inspect.getdoc(thing).splitlines()[0])
    return f"| `{name}` | {summary} |"


def _table(title, rows, lead=""):
    return "\n".join([f"## {title}", "", *[lead, ""] * bool(lead), "| | |", "|---|---|", *rows, ""])


def _members(kind, beyond=object):
    for name in sorted(set(dir(kind)) - set(dir(beyond))):
        member = getattr(kind, name)
        if not name.startswith("_") and (callable(member) or isinstance(member, property)):
            yield _row(_call(f".{name}", member) if callable(member) else f".{name}", member)


def _transform(kind):
    if not hasattr(kind, "Globally"):
        return _row(_call(kind.__name__, kind), kind)
    (parameters,) = {_call("", variant) for variant in (kind.Globally, kind.PerKey)}
    return _row(f"{kind.__name__}.Globally{parameters}`, `.PerKey", kind)


def _words(names):
    return ", ".join(f"`{name}`" for name in names)


def page():
    """The whole text."""
    public = [getattr(bs, name) for name in bs.__all__]
    families = [one for one in public if inspect.isclass(one) and bs.Sketch in one.__mro__[1:]]
    values = [one for one in public if inspect.isclass(one) and not issubclass(one, bs.Sketch)]
    fields = {
        one: [field.name for field in dataclasses.fields(one) if field.name[0] != "_"] for one in values
    }
    shared = SharedOptions.__annotations__
    options = (
        f"The `options` are {_words(shared)}. The transforms that ask a question also take "
        f"{_words(name for name in QuestionOptions.__annotations__ if name not in shared)}. "
        "See [Beam transforms](beam.md) and [your own rows](rows-and-erasures.md)."
    )
    handling = Sketching.with_exception_handling
    return "\n".join(
        [
            HEAD,
            _table(
                "Functions", [_row(_call(f"bs.{f.__name__}", f), f) for f in public if inspect.isfunction(f)]
            ),
            _table("Values", [_row(f"bs.{one.__name__}({', '.join(fields[one])})", one) for one in values]),
            _table("Every sketch", _members(bs.Sketch), "These are the members of `bs.Sketch`."),
            *(
                _table(one.__name__, [_row(_call(f"bs.{one.__name__}", one), one), *_members(one, bs.Sketch)])
                for one in families
            ),
            _table(
                "`beam_sketches.transforms`",
                [
                    *(_transform(getattr(transforms, name)) for name in transforms.__all__),
                    _row(_call(".with_exception_handling", handling), handling),
                ],
                options,
            ),
        ]
    )


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
