"""Run the named benchmarks, or all. Figures go to build/benchmarks, and plots to docs/images."""

import argparse
import importlib
import json
from pathlib import Path

from benchmarks import plots

NAMES = [
    "main_job",
    "reading",
    "feeds",
    "everyday",
    "speed",
    "accuracy",
    "calibration",
    "adding",
    "store",
    "compact",
    "beam_speed",
    "combining",
    "beam_state",
    "stream_bytes",
]
ROOT = Path(__file__).parent.parent


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"no benchmark named {unknown.pop()}")
    folder = ROOT / "build" / "benchmarks"
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        figures = importlib.import_module(f"benchmarks.{name}").run()
        text = json.dumps(figures, indent=1)
        (folder / f"{name}.json").write_text(text + "\n")
        print(f"{name}: {text}", flush=True)
        if name == "accuracy":
            plots.per_byte(figures["per byte"], ROOT / "docs" / "images" / "accuracy.png")
            plots.against_alpha(figures["alpha"], ROOT / "docs" / "images" / "alpha.png")
        if name == "calibration":
            plots.calibration(figures["intervals"], ROOT / "docs" / "images" / "calibration.png")


if __name__ == "__main__":
    main()
