"""Gives MkDocs what lies outside docs/: the README as the first page, and the files that pages link to."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
#: Matches the end of a link to a file outside docs/, such as "](../pipelines/roll_up.py)".
_OUTSIDE_LINK = re.compile(r"\]\(\.\./(?P<path>[^)]+)\)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the README as index.md, and a copy under source/ of each file outside docs/ that is linked to."""
    readme = (ROOT / "README.md").read_text("utf-8")
    index = readme.replace("](docs/", "](")  # on the site, it lies beside the pages that it links to
    files.append(File.generated(config, "index.md", content=index))

    linked_paths = set()
    for page in ROOT.glob("docs/*.md"):
        linked_paths.update(_OUTSIDE_LINK.findall(page.read_text("utf-8")))
    for path in sorted(linked_paths):
        # With the ending .txt, a browser shows the file and does not download it.
        files.append(File.generated(config, f"source/{path}.txt", content=(ROOT / path).read_bytes()))
    return files


def on_page_markdown(markdown: str, **_unused: object) -> str:
    """Point a page's links to files outside docs/ at the copies that `on_files` adds."""
    return _OUTSIDE_LINK.sub(r"](source/\g<path>.txt)", markdown)
