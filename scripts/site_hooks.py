"""Gives MkDocs what lies outside docs/: the README as the first page, and the files that pages link to."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
_OUTSIDE = re.compile(r"\]\(\.\./([^)]+)\)")


def on_files(files: Any, config: Any) -> Any:
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    linked = {name for page in ROOT.glob("docs/*.md") for name in _OUTSIDE.findall(page.read_text("utf-8"))}
    for name in sorted(linked):
        # As text, a browser shows the file and does not download it.
        files.append(File.generated(config, f"source/{name}.txt", content=(ROOT / name).read_bytes()))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return _OUTSIDE.sub(r"](source/\1.txt)", markdown)
