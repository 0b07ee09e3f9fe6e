"""Keeps daily sketches in a Parquet store, erases a batch of users, and asks the store in SQL.

    python -m pipelines.sql_store clicks.csv days.parquet --requests erase.txt

The input has the columns time, item and optionally op, as `beam-sketches demo` writes them. The requests are
one user a line. The questions need DuckDB: pip install "beam-sketches[sql]".
"""

import argparse

import apache_beam as beam
import duckdb
from apache_beam.options.pipeline_options import PipelineOptions

import beam_sketches as bs
from beam_sketches import transforms

# Each row of `days` has a day's `summary`, and its `local_start` by the clocks of the store's own time zone.
# The union of a month's rows counts each user once.
MONTHLY_USERS = """
    SELECT strftime(local_start, '%Y-%m') AS month, bs_distinct(bs_union(list(summary))) AS users
    FROM days GROUP BY month ORDER BY month
"""
# How many of last week's users came back this week.
RETENTION = """
    WITH weeks AS (
        SELECT date_trunc('week', local_start) AS week, bs_union(list(summary)) AS users
        FROM days GROUP BY week
    )
    SELECT strftime(this.week, '%Y-%m-%d') AS week, bs_overlap(last.users, this.users)['both'] AS came_back
    FROM weeks this JOIN weeks last ON this.week = last.week + INTERVAL 7 DAY ORDER BY week
"""


def build_store(clicks: str, store: str, options: PipelineOptions) -> None:
    """Save a sketch of each day's clicks."""
    with beam.Pipeline(options=options) as pipeline:
        (
            pipeline
            | transforms.ReadEvents(clicks, window="day")
            | transforms.BuildSketch.Globally(bs.Summary(memory="64KB"))
            | transforms.WriteSketches(store, mode="overwrite")
        )


def erase_from_store(requests: str, store: str, options: PipelineOptions) -> None:
    """Erase the users that the file `requests` lists from every day. The clicks are not read again."""
    with beam.Pipeline(options=options) as pipeline:
        users = pipeline | beam.io.ReadFromText(requests)
        (
            pipeline
            | transforms.ReadSketches(store)
            | transforms.EraseFromSketches(users)
            | transforms.WriteSketches(store)
        )


def print_answers(store: str) -> None:
    """Ask the store for each month's users and each week's retention, in SQL and without Beam."""
    with duckdb.connect() as database:
        bs.register_sql(database, days=store)  # adds the view, and functions such as bs_union
        for month, users in database.execute(MONTHLY_USERS).fetchall():
            print(f"users in {month}: {bs.Estimate(**users)}")
        for week, came_back in database.execute(RETENTION).fetchall():
            print(f"came back in the week of {week}: {bs.Estimate(**came_back)}")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("clicks", help="the file of events to read")
    parser.add_argument("store", help="the folder of daily sketches, whose name ends in .parquet")
    parser.add_argument("--requests", required=True, help="a file of the users to erase")
    args, beam_options = parser.parse_known_args(argv)
    # A --runner on the command line comes later, and so overrides this one.
    options = PipelineOptions(["--runner=FnApiRunner", *beam_options])

    build_store(args.clicks, args.store, options)
    erase_from_store(args.requests, args.store, options)
    print_answers(args.store)


if __name__ == "__main__":
    main()
