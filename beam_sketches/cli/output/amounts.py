"""--unit: results in the values' own terms. Exact figures become decimals, so that they keep every digit."""

from collections.abc import Iterable, Iterator

from beam_sketches.cli.answers import LISTS, Result
from beam_sketches.model.counting import CountingSettings


class InUnits:
    """Results whose counts are multiples of a unit, converted each time that they are gone over."""

    def __init__(self, results: Iterable[Result], counting: CountingSettings) -> None:
        self._results, self._counting = results, counting

    def __iter__(self) -> Iterator[Result]:
        return map(self._converted, self._results)

    def _converted(self, result: Result) -> Result:
        changed: Result = {name: [*map(self._figure, result[name])] for name in LISTS if name in result}
        if "total" in result:
            changed["total"] = self._figure(result["total"])
        if "moments" in result:
            changed["moments"] = {p: self._figure(one, float(p)) for p, one in result["moments"].items()}
        if "histogram" in result:
            ends, amount = ("least", "most"), self._counting.amount
            changed["histogram"] = [
                one | {end: amount(one[end]) for end in ends} for one in result["histogram"]
            ]
        return result | changed

    def _figure(self, figure: Result, p: float = 1) -> Result:
        amounts = {name: self._counting.amount(figure[name], p) for name in ("value", "low", "high")}
        truth = {"truth": self._counting.amount(figure["truth"], p)} if "truth" in figure else {}
        return (
            figure
            | (amounts if figure["exact"] else {name: float(amounts[name]) for name in amounts})
            | truth
        )
