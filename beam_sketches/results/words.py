"""Numbers, times and results in words, for the terminal and the page alike."""

from decimal import Decimal
from functools import lru_cache

from beam_sketches.model.printable import plural, printable
from beam_sketches.results.answers import Figure, Result
from beam_sketches.results.findings import Findings, cached_time_text

TOTAL_LABELS = {"distinct": "Distinct items", "total": "Total count", "entropy": "Entropy (bits)"}
#: From these sizes on, a whole number and a float are written with an exponent.
_LONG_WHOLE = 10**21
_LONG_FLOAT = 1e15
_LARGEST_FLOAT = 1e308
#: From these sizes on, an estimate loses its decimals, and an exact figure keeps two in place of six.
_ROUGH_ESTIMATE = 100
_ROUGH_EXACT = 1000
MIDNIGHT = " 00:00:00"


def number(value: float | Decimal, exact: bool = True) -> str:
    """An estimate keeps fewer decimals than an exact answer, and an exact amount keeps all."""
    return f"{value:,f}" if isinstance(value, Decimal) else _rounded(value, exact)


@lru_cache(maxsize=4096, typed=True)
def _rounded(value: float, exact: bool) -> str:
    size = abs(value)
    if size >= _LARGEST_FLOAT:
        return str(value)
    if size >= (_LONG_WHOLE if isinstance(value, int) else _LONG_FLOAT):
        return f"{value:.6e}"
    if value == int(value) or (size >= _ROUGH_ESTIMATE and not exact):
        return f"{round(value):,}"
    decimals = 6 if exact and size < _ROUGH_EXACT else 2
    return f"{value:,.{decimals}f}"


def estimate(figure: Figure) -> str:
    """The figure's value."""
    return number(figure["value"], figure["exact"])


def interval(figure: Figure) -> str:
    """The figure's interval, or that it needs none."""
    if figure["exact"]:
        return "exact"
    return f"{number(figure['low'], exact=False)} to {number(figure['high'], exact=False)}"


def percent(confidence: float) -> str:
    """Such as "95%"."""
    return f"{confidence * 100:g}%"


def item_label(item: str) -> str:
    """An item or a group, safe to show, and in quotes if its ends would not be seen."""
    if item and item == item.strip():
        return printable(item)
    return f'"{printable(item)}"'


def date_and_time(instant: int, zone: str | None) -> str:
    """Such as "2025-03-01 12:00:00" in UTC, or "2025-03-01 13:00:00+01:00" in a zone."""
    return cached_time_text(instant, zone).removesuffix("Z").replace("T", " ")


def time_label(instant: int, zone: str | None) -> str:
    """As `date_and_time`, but midnight in UTC is the date alone."""
    return date_and_time(instant, zone).removesuffix(MIDNIGHT)


def headlines(result: Result) -> list[tuple[str, Figure]]:
    """The figures that describe all of a scope's items, each with its label."""
    totals = [(label, result[name]) for name, label in TOTAL_LABELS.items() if name in result]
    moments = [(f"Moment F{p}", figure) for p, figure in result.get("moments", {}).items()]
    return totals + moments


def has_truth(result: Result) -> bool:
    """Whether --exact has added the true answers."""
    return any("truth" in figure for _, figure in headlines(result))


def bands(result: Result) -> list[tuple[str, Figure]]:
    """The histogram's figures, each labelled by its range of counts."""
    labelled = []
    for band in result.get("histogram", []):
        label = f"{band['least']:,}"
        if band["most"] > band["least"]:
            label += f"-{band['most']:,}"
        labelled.append((label, band))
    return labelled


def scope_text(result: Result, zone: str | None) -> str:
    """Which events the result covers; empty if all."""
    parts = [f"{name.title()} {item_label(result[name])}" for name in ("file", "group") if name in result]
    if "end" in result:
        end = time_label(result["end"], zone)
        if zone is None:
            end += " UTC"
        if "start" in result:
            parts.append(f"{time_label(result['start'], zone)} to {end}")
        else:
            parts.append(f"before {end}" if parts else f"Before {end}")
    return ", ".join(parts)


def tally_text(result: Result) -> str:
    """How many events there were of each kind."""
    kinds = [
        plural(result["insertions"], "insertion"),
        plural(result["forgets"], "forget"),
        plural(result["contractions"], "contraction"),
    ]
    if result["deletions"]:
        kinds.append(plural(result["deletions"], "time deletion"))
    return f"{plural(result['events'], 'event')}: {', '.join(kinds)}"


def footnotes(findings: Findings) -> list[str]:
    """What the run as a whole left out or applied out of order. With no results there are none."""
    if not findings:
        return []
    lines = []
    if findings.late is not None:
        late = plural(sum(findings.late.values()), "late event")
        lines.append(f"{late} (older than the saved sketch's last, and applied after it)")
    if "skipped" in findings.left_out:
        lines.append(f"{plural(findings.left_out['skipped'], 'row')} with no item left out")
    if "bad_rows" in findings.left_out:
        lines.append(f"{plural(findings.left_out['bad_rows'], 'bad row')} left out")
    return lines
