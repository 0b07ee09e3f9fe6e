"""Print the library's counters and gauges in a running Flink job: watch.py HOST:PORT JOB_ID.

Flink reports each for every step and subtask. This adds up the counters, and takes the largest of each gauge.
"""

import json
import re
import sys
import time
from collections import defaultdict
from typing import Any
from urllib.parse import urlencode
from urllib.request import urlopen


def figures(address: str, job: str) -> dict[str, float]:
    def ask(path: str) -> Any:
        with urlopen(f"http://{address}/jobs/{job}{path}", timeout=60) as answer:
            return json.load(answer)

    found: dict[str, float] = defaultdict(float)
    for vertex in ask("")["vertices"]:
        path = f"/vertices/{vertex['id']}/subtasks/metrics"
        for metric in ask(path):
            if ours := re.search(r"\.beam_sketches_([\w-]+)$", metric["id"]):
                for values in ask(f"{path}?{urlencode({'get': metric['id']})}"):
                    name = ours[1]
                    is_gauge = name.startswith("seconds_behind")
                    found[name] = max(found[name], values["max"]) if is_gauge else found[name] + values["sum"]
    return found


if __name__ == "__main__":
    figures(*sys.argv[1:])  # Flink fetches its metrics only after it was asked for them
    time.sleep(2)
    for name, value in sorted(figures(*sys.argv[1:]).items()):
        print(f"{name} {value:.0f}")
