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

MONTHLY_USERS = """
    SELECT strftime(start, '%Y-%m') AS month, bs_distinct(bs_union(list(summary))) AS users
    FROM days GROUP BY month ORDER BY month
"""
# The users of both weeks are those of each week, less those of either.
RETENTION = """
    WITH weeks AS (
        SELECT date_trunc('week', start) AS week, bs_union(list(summary)) AS users FROM days GROUP BY week
    ),
    sizes AS (
        SELECT this.week, bs_distinct(last.users).value AS before, bs_distinct(this.users).value AS now,
            bs_distinct(bs_union([last.users, this.users])).value AS either
        FROM weeks this JOIN weeks last ON this.week = last.week + INTERVAL 7 DAY
    )
    SELECT strftime(week, '%Y-%m-%d'), (before + now - either) / greatest(before, 1) FROM sizes ORDER BY week
"""


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("clicks")
    parser.add_argument("store", help="the folder of daily sketches, whose name ends in .parquet")
    parser.add_argument("--requests", required=True, help="a file of the users to erase")
    args, beam_options = parser.parse_known_args(argv)
    options = PipelineOptions(["--runner=FnApiRunner", *beam_options])

    with beam.Pipeline(options=options) as pipeline:
        (
            pipeline
            | transforms.ReadEvents(args.clicks, window="day")
            | transforms.BuildSketch.Globally(bs.Summary(memory="64KB"))
            | transforms.WriteSketches(args.store)
        )

    # Later the requests arrive. The clicks are not read again.
    with beam.Pipeline(options=options) as pipeline:
        requests = pipeline | beam.io.ReadFromText(args.requests)
        (
            pipeline
            | transforms.ReadSketches(args.store)
            | transforms.EraseFromSketches(requests)
            | transforms.WriteSketches(args.store)
        )

    with duckdb.connect() as database:
        bs.register_sql(database)
        database.execute("SET TimeZone = 'UTC'")
        database.read_parquet(f"{args.store}/*.parquet").create_view("days")
        for month, users in database.execute(MONTHLY_USERS).fetchall():
            print(f"users in {month}: {bs.Estimate(**users)}")
        for week, share in database.execute(RETENTION).fetchall():
            print(f"came back in the week of {week}: {share:.1%}")


if __name__ == "__main__":
    main()
