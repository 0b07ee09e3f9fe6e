"""The terminal and the page: hostile text, charts, and the progress bar."""

import io
import json
import re
from html.parser import HTMLParser
from pathlib import Path

import numba

import beam_sketches as bs
from beam_sketches.cli import terminal
from beam_sketches.cli.text import aligned
from beam_sketches.jobs.observer import stage
from beam_sketches.results.tables import TextTable
from beam_sketches.store.scopes import Scope
from tests.formats.saving import save

MARKUP = '</td><script>alert(1)</script><img src="x">&amp;'
CONTROLS = "\x1b]0;title\x07\x9b2J\u202eline\nbreak"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)

    def all(self, name):
        return [attributes for tag, attributes in self.tags if tag == name]


def save_hostile(name):
    sketches = [family().update([MARKUP, CONTROLS, b"\xff"]) for family in (bs.Summary, bs.HeavyHitters)]
    save(
        name,
        {
            Scope(group, start, start + 10**6): sketches
            for group in (MARKUP, CONTROLS)
            for start in (0, 10**6)
        },
    )


def test_items_and_groups_cannot_steer_the_terminal(cli):
    save_hostile("saved.avro")
    for flags in ("", "--top 3"):
        out = cli(f"query saved.avro {flags}").out
        assert out.replace("\n", "").isprintable()
        assert r"\x1b]0;title\x07\x9b2J\u202eline\nbreak" in out
    printed = cli("query saved.avro --json").out
    assert printed.isascii()
    assert {figure["item"] for figure in json.loads(printed.splitlines()[0])["top"]} == {
        MARKUP,
        CONTROLS,
        r"\xff",
    }


def test_messages_cannot_steer_the_terminal(cli):
    cli("report", "\x1b[2J.csv").refused(1, r"\x1b[2J.csv: no such file")


def test_items_groups_and_names_stay_text_in_the_page(cli):
    save_hostile("<b>.avro")
    assert cli("query <b>.avro --html page.html").code == 0
    page = Page("page.html")
    assert page.all("script") == page.all("img") == page.all("b") == []
    assert {MARKUP, "<b>.avro"} <= set(page.texts)


def test_the_page_has_figures_and_charts_and_needs_nothing_else(cli):
    assert cli("report events.csv --every 1d --html page.html").code == 0
    page = Page("page.html")
    assert {"1.298795", "007", "Count 4-7: 1 (exact)"} <= set(page.texts)
    assert [svg["aria-label"] for svg in page.all("svg")] == [
        "Items by count",
        *(f"{name} over time" for name in ("Distinct items", "Total count", "Entropy (bits)", "Moment F2")),
    ]
    # The totals are 12, 10, 10 and 8, and y grows downward.
    heights = [-float(point.split(",")[1]) for point in page.all("polyline")[1]["points"].split()]
    assert heights[0] - heights[1] == heights[2] - heights[3] > heights[1] - heights[2] == 0
    assert not any({"src", "href"} & set(attributes) for _, attributes in page.tags)
    assert not any("url(" in text or "@import" in text for text in page.texts)


def test_wide_characters_keep_the_columns_straight():
    assert aligned(TextTable(["item", "n"], [["北京", "1"], ["e\u0301", "22"]])).splitlines() == [
        "item    n",
        "北京    1",
        "e\u0301      22",
    ]


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_the_progress_bar_fills_and_is_erased(monkeypatch):
    monkeypatch.setattr("sys.stderr", screen := Terminal())
    monkeypatch.setattr(terminal, "DELAY", 0)
    observer = terminal.Terminal()
    with stage(observer, "reading", 200):
        observer.advance(100)
        observer.count_results(2000)
        observer.bar.refresh()
        assert re.search(r"reading: +50%.*2,000 results", screen.getvalue())
    assert screen.getvalue().endswith(" \r") and observer.bar is None


def test_a_run_counts_every_byte_toward_the_bar(cli, monkeypatch):
    steps = []
    monkeypatch.setattr(terminal.Terminal, "advance", lambda _, size=0: steps.append(size))
    assert cli("report events.csv events.csv").err == ""
    assert sum(steps) == 2 * Path("events.csv").stat().st_size


def test_compilation_is_explained_once(capsys):
    with terminal.explaining_compilation(terminal.say):
        assert capsys.readouterr().err == ""
        for _ in range(2):
            numba.njit(lambda: 1)()
    (line,) = capsys.readouterr().err.splitlines()
    assert "compiling" in line
