"""Adds statistics to a pipeline that already exists: here, one that copies a log's errors to a file.

Each line of the log is "SECONDS USER ACTION". The action "close-account" forgets the user.
"""

import argparse

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from beam_sketches import transforms

FIELDS = {"item": "user", "time": "seconds", "op": "action", "forget_when": ["close-account"]}


def parse(line: str) -> dict[str, str]:
    return dict(zip(("seconds", "user", "action"), line.split(), strict=True))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log")
    parser.add_argument("errors", help="where the lines with the action 'error' go")
    args, beam_options = parser.parse_known_args(argv)

    with beam.Pipeline(options=PipelineOptions(["--runner=FnApiRunner", *beam_options])) as pipeline:
        records = pipeline | beam.io.ReadFromText(args.log) | beam.Map(parse)
        errors = records | beam.Filter(lambda record: record["action"] == "error")
        (
            errors
            | beam.Map(lambda record: " ".join(record.values()))
            | beam.io.WriteToText(args.errors, shard_name_template="")
        )

        users = records | transforms.EstimateDistinct.Globally(**FIELDS)  # the one new line
        users | beam.Map(lambda estimate: print(f"users with open accounts: {estimate}"))


if __name__ == "__main__":
    main()
