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

#: Matches the end of the id of one of the library's metrics, such as "Parse.beam_sketches_bad_elements".
_OUR_METRIC = re.compile(r"\.beam_sketches_(?P<name>[\w-]+)$")
#: The names of the gauges begin so. Every other metric is a counter.
_GAUGE_PREFIX = "seconds_behind"
_TIMEOUT_SECONDS = 60
#: How long Flink is given to fetch the metrics from its workers.
_FETCH_SECONDS = 2


def _get_json(url: str) -> Any:
    with urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
        return json.load(response)


def figures(address: str, job: str) -> dict[str, float]:
    """The value of each of the library's metrics over the whole job, from Flink's REST API."""
    job_url = f"http://{address}/jobs/{job}"
    values: dict[str, float] = defaultdict(float)
    for vertex in _get_json(job_url)["vertices"]:
        metrics_url = f"{job_url}/vertices/{vertex['id']}/subtasks/metrics"
        for metric in _get_json(metrics_url):
            ours = _OUR_METRIC.search(metric["id"])
            if not ours:
                continue
            name = ours["name"]
            query = urlencode({"get": metric["id"]})
            for over_subtasks in _get_json(f"{metrics_url}?{query}"):
                if name.startswith(_GAUGE_PREFIX):
                    values[name] = max(values[name], over_subtasks["max"])
                else:
                    values[name] += over_subtasks["sum"]
    return values


def main(address: str, job: str) -> None:
    figures(address, job)  # Flink fetches its metrics only after it was asked for them
    time.sleep(_FETCH_SECONDS)
    for name, value in sorted(figures(address, job).items()):
        print(f"{name} {value:.0f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
