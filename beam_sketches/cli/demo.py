"""`demo`: a month of made-up clicks, in which a few users are very active and some ask to be erased."""

from argparse import Namespace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from beam_sketches.cli.terminal import say
from beam_sketches.formats import storage
from beam_sketches.model.errors import UsageError

_START = 1_735_689_600  # 2025-01-01
_SPAN = 30 * 86_400
_USERS = 1_000_000
#: The share of forgets among the events of a user who is not among the `_LOYAL_USERS`.
_FORGET_SHARE = 0.1
#: The most active users seldom leave, or the top of the list would be empty.
_LOYAL_USERS = 5000
_LOYALTY_EXPONENT = 1.5
#: Multiplying by this scatters the ranks over the users' numbers.
_SCATTER = 387_421
_USER_DIGITS = 6
_REGIONS = ("americas", "americas", "americas", "europe", "europe", "asia")
_ROWS_AT_ONCE = 500_000


def _clicks(first: int, size: int, events: int, random: np.random.Generator) -> pa.Table:
    """`size` of the stream's `events`, from the one numbered `first` on."""
    # A rank that is uniform in its logarithm follows Zipf's law.
    ranks = (_USERS ** random.random(size)).astype(np.int64)
    chance_of_forget = _FORGET_SHARE * np.minimum(ranks / _LOYAL_USERS, 1) ** _LOYALTY_EXPONENT
    forgets = random.random(size) < chance_of_forget
    numbers = pa.array(ranks * _SCATTER % _USERS).cast(pa.string())
    users = pc.utf8_lpad(numbers, _USER_DIGITS, "0")
    seconds = _START + (np.arange(first, first + size) * (_SPAN / events)).astype(np.int64)
    return pa.table(
        {
            "time": pa.array(np.datetime_as_string(seconds.astype("datetime64[s]"), timezone="UTC")),
            "op": pa.array(["insert", "forget"]).take(forgets.astype(np.int8)),
            "item": pc.binary_join_element_wise("user", users, "-"),
            "region": pa.array(_REGIONS).take(ranks % len(_REGIONS)),
        }
    )


def run(options: Namespace) -> None:
    """Write the stream to a new file."""
    if not options.file.lower().endswith(".csv"):
        raise UsageError(
            f"the stream is written as CSV, so name a file such as events.csv, not {options.file}"
        )
    storage.check_writable(options.file)
    if storage.is_file(options.file):
        raise UsageError(f"{options.file} exists; remove it, or choose another name")
    random = np.random.default_rng(0)
    plain = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    with storage.replacing(options.file) as file:
        file.write(b"time,op,item,region\n")
        for first in range(0, options.events, _ROWS_AT_ONCE):
            size = min(_ROWS_AT_ONCE, options.events - first)
            pyarrow.csv.write_csv(_clicks(first, size, options.events, random), file, plain)
    say(f"wrote {options.events:,} events to {options.file}")
