"""Adds statistics to a pipeline that already exists: here, one that copies a log's errors to a file.

Each line of the log is "SECONDS USER ACTION". The action "close-account" forgets the user.
"""

import argparse

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from beam_sketches import transforms


def parse(line: str) -> dict[str, str]:
    """A line of the log as a record."""
    seconds, user, action = line.split()
    return {"seconds": seconds, "user": user, "action": action}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log", help="the file to read")
    parser.add_argument("errors", help="where the lines with the action 'error' go")
    args, beam_options = parser.parse_known_args(argv)
    # A --runner on the command line comes later, and so overrides this one.
    options = PipelineOptions(["--runner=FnApiRunner", *beam_options])

    with beam.Pipeline(options=options) as pipeline:
        # The pipeline as it was.
        records = pipeline | beam.io.ReadFromText(args.log) | beam.Map(parse)
        (
            records
            | beam.Filter(lambda record: record["action"] == "error")
            | beam.Map(lambda record: " ".join(record.values()))
            | beam.io.WriteToText(args.errors, shard_name_template="")
        )

        # The new branch. It takes the same records, and is told which field has which role.
        users = records | transforms.EstimateDistinct.Globally(
            item="user", time="seconds", op="action", forget_when=["close-account"]
        )
        users | beam.Map(lambda estimate: print(f"users with open accounts: {estimate}"))


if __name__ == "__main__":
    main()
