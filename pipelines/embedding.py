"""Adds statistics to a pipeline that already exists: here, one that copies a log's errors to a file.

Each line of the log is "SECONDS USER ACTION". The action "close-account" forgets the user.
"""

import argparse

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import beam_sketches as bs
from beam_sketches import transforms


def to_event(fields: list[str]) -> bs.Event:
    seconds, user, action = fields
    return (bs.forget if action == "close-account" else bs.insert)(user, time=float(seconds))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log")
    parser.add_argument("errors", help="where the lines with the action 'error' go")
    args, beam_options = parser.parse_known_args(argv)

    with beam.Pipeline(options=PipelineOptions(["--runner=FnApiRunner", *beam_options])) as pipeline:
        records = pipeline | beam.io.ReadFromText(args.log) | beam.Map(str.split)
        errors = records | beam.Filter(lambda fields: fields[2] == "error") | beam.Map(" ".join)
        errors | beam.io.WriteToText(args.errors, shard_name_template="")

        # These two statements are all that is new.
        users = records | beam.Map(to_event) | transforms.EstimateDistinct.Globally()
        users | beam.Map(lambda estimate: print(f"users with open accounts: {estimate}"))


if __name__ == "__main__":
    main()
