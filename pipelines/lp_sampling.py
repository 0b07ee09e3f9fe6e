"""Draws items from files of events with probability proportional to count**p.

A p below 1 damps the heavy items, so that an audit sees light ones too; p = 2 hunts for skew.
"""

import argparse

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import beam_sketches as bs
from beam_sketches import transforms


def shown(item: object) -> str:
    """An item as text that is safe to print. Control characters, which steer a terminal, are escaped."""
    text = str(item)
    return text if text.isprintable() else repr(item)


def describe(sample: bs.Sample) -> str:
    """A line with the item that was drawn, its count, and the probability of drawing it."""
    return f"{shown(sample.item)}\tcount {sample.count}\tprobability {sample.probability:.3g}"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", help="files of events, in any format that ReadEvents takes")
    parser.add_argument("--p", type=float, default=0.5, help="the power that counts are raised to")
    parser.add_argument("-k", type=int, default=10, help="how many different items to draw")
    parser.add_argument("--seed", type=int, default=0, help="another seed gives another sample")
    args, beam_options = parser.parse_known_args(argv)
    # A --runner on the command line comes later, and so overrides this one.
    options = PipelineOptions(["--runner=FnApiRunner", *beam_options])

    with beam.Pipeline(options=options) as pipeline:
        (
            pipeline
            | transforms.ReadEvents(args.files)
            | transforms.SampleLp.Globally(args.p, k=args.k, seed=args.seed)
            | beam.FlatMap(lambda samples: map(describe, samples))
            | beam.Map(print)
        )


if __name__ == "__main__":
    main()
