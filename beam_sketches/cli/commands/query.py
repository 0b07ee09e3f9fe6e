"""`query`: new questions, and erasures, for saved sketches."""

from argparse import Namespace

from beam_sketches.cli.answers import Questions, answer
from beam_sketches.cli.erasures import as_batch, erased, read_erasures
from beam_sketches.cli.inputs import check_outputs
from beam_sketches.cli.output import deliver
from beam_sketches.cli.terminal import say, say_all
from beam_sketches.formats.layout import Layout
from beam_sketches.formats.saved import load


def run(options: Namespace) -> None:
    check_outputs({"--save": options.save, "--html": options.html}, options.forget or [], options.file)
    forgets = as_batch(read_erasures(options.forget, Layout()))
    saved = {scope: erased(sketches, forgets) for scope, sketches in load(options.file).items()}
    answers = [answer(scope, sketches, Questions.of(options)) for scope, sketches in saved.items()]
    say_all("warning", (warning for _, warnings in answers for warning in warnings))
    deliver([result for result, _ in answers], saved, [options.file], options)
    if options.forget and not options.save:
        say(f"note: {options.file} is unchanged; add --save {options.file} to erase the items there too")
