"""--unit: counts of units as amounts. Exact figures become decimals, so that they keep every digit."""

from beam_sketches.model.counting import CountingSettings
from beam_sketches.results.answers import LISTS, Figure, Result


def in_amounts(result: Result, counting: CountingSettings) -> Result:
    """A copy of a result whose counts are multiples of a unit, with each one multiplied by it."""
    result = dict(result)
    for name in LISTS:
        if name in result:
            result[name] = [_converted(figure, counting) for figure in result[name]]
    if "total" in result:
        result["total"] = _converted(result["total"], counting)
    if "moments" in result:
        result["moments"] = {
            p: _converted(figure, counting, float(p)) for p, figure in result["moments"].items()
        }
    if "histogram" in result:
        result["histogram"] = [
            band | {"least": counting.amount(band["least"]), "most": counting.amount(band["most"])}
            for band in result["histogram"]
        ]
    return result


def _converted(figure: Figure, counting: CountingSettings, p: float = 1) -> Figure:
    """A copy of a figure that is a sum of counts to the power p."""
    figure = dict(figure)
    for name in ("value", "low", "high"):
        amount = counting.amount(figure[name], p)
        figure[name] = amount if figure["exact"] else float(amount)
    if "truth" in figure:
        figure["truth"] = counting.amount(figure["truth"], p)
    return figure
