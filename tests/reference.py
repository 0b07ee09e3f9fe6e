"""The reference page, made from the docstrings. `python -m tests.reference` writes it."""

import inspect
import re
import textwrap
from pathlib import Path

import beam_sketches as bs
from beam_sketches import transforms
from beam_sketches.transforms.base import Sketching

PAGE = Path(__file__).parent.parent / "docs" / "reference.md"
HEAD = """# Reference

This page is made from the docstrings, and has every public name.
The [command line](command-line.md) has its own page. The examples assume these imports:

```python
from pathlib import Path

import apache_beam as beam

import beam_sketches as bs
from beam_sketches import transforms
```"""
PUBLIC = {f"bs.{name}": getattr(bs, name) for name in bs.__all__} | {
    f"transforms.{name}": getattr(transforms, name) for name in transforms.__all__
}
_FORMS = ("Globally", "PerKey", "CombineFn")


def parameters(thing):
    """Those of a function or class, or of a transform's `Globally`."""
    found = inspect.signature(getattr(thing, "Globally", thing)).parameters.values()
    return [one.replace(annotation=one.empty) for one in found if one.name != "self"]


def parts(thing):
    """A docstring's prose, what it says of each group of arguments, and its example."""
    text, marker, example = inspect.getdoc(thing).partition(">>> ")
    prose, _, arguments = text.partition("\nArgs:\n")
    entries = (" ".join(entry.split()) for entry in re.split(r"\n(?=\S)", textwrap.dedent(arguments).strip()))
    return prose.strip(), dict(entry.split(": ", 1) for entry in entries if entry), marker + example


def _escaped(text):
    """Outside code, Markdown would take `count**p` for bold and `<` for a tag."""
    return re.sub(r"(`[^`]*`)|([*<])", lambda found: found[1] or {"*": r"\*", "<": "&lt;"}[found[2]], text)


def _call(name, thing):
    return f"`{name}{inspect.Signature(parameters(thing))}`"


def _members(kind):
    beyond = object if kind is bs.Sketch else bs.Sketch
    for name in sorted(set(dir(kind)) - set(dir(beyond))):
        member = getattr(kind, name)
        if not name.startswith("_") and (callable(member) or isinstance(member, property)):
            call = _call(f".{name}", member) if callable(member) else f"`.{name}`"
            yield f"- {call}: {_escaped(' '.join(inspect.getdoc(member).split()))}"


def _entry(name, thing):
    prose, arguments, example = parts(thing)
    yield f"### {name}"
    if forms := [form for form in _FORMS if hasattr(thing, form)]:
        yield _call(f"{name}.Globally", thing)
        yield _escaped(prose)
        yield "\n".join(f"- `.{form}`: {getattr(thing, form).__doc__}" for form in forms)
    else:
        yield from (_call(name, thing), _escaped(prose))
    rows = (f"| `{names.replace(', ', '`, `')}` | {_escaped(text)} |" for names, text in arguments.items())
    yield "\n".join(["| Argument | Meaning |", "|---|---|", *rows])
    yield f"```pycon\n{example}\n```"
    if inspect.isclass(thing) and issubclass(thing, bs.Sketch):
        yield (
            "Every sketch has these members:" if thing is bs.Sketch else "It adds these to those of `Sketch`:"
        )
        yield "\n".join(_members(thing))


def _section_of(name, thing):
    if name.startswith("transforms."):
        return "Transforms"
    if inspect.isfunction(thing):
        return "Functions"
    return "Sketches" if issubclass(thing, bs.Sketch) else "Values"


def page():
    """The whole text."""
    blocks = [HEAD]
    for section in "Sketches", "Functions", "Values", "Transforms":
        blocks.append(f"## {section}")
        for name in sorted(PUBLIC, key=lambda name: name != "bs.Sketch"):
            if _section_of(name, PUBLIC[name]) == section:
                blocks += _entry(name, PUBLIC[name])
    handling = Sketching.with_exception_handling
    blocks += [
        "### with_exception_handling",
        _call(".with_exception_handling", handling),
        _escaped(inspect.getdoc(handling)),
    ]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
