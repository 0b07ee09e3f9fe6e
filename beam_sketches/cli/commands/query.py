"""`query`: new questions, and erasures, for saved sketches."""

from argparse import Namespace

from beam_sketches.cli.answers import Questions, answer
from beam_sketches.cli.messages import say, say_all
from beam_sketches.cli.output.delivery import deliver
from beam_sketches.cli.running.erasures import as_batch, erased, read_erasures
from beam_sketches.cli.running.inputs import check_outputs
from beam_sketches.formats.layout import Layout
from beam_sketches.formats.saved import Saved, load


def run(options: Namespace) -> None:
    check_outputs({"--save": options.save, "--html": options.html}, options.forget or [], options.file)
    forgets = as_batch(read_erasures(options.forget, Layout()))
    saved, answers = Saved(), []
    for scope, stored in load(options.file).items():
        sketches = erased(stored, forgets)
        answers.append(answer(scope, sketches, Questions.of(options)))
        if options.save:
            saved.add(scope, sketches)
    say_all("warning", (warning for _, warnings in answers for warning in warnings))
    deliver([result for result, _ in answers], saved, [options.file], options)
    if options.forget and not options.save:
        say(f"note: {options.file} is unchanged; add --save {options.file} to erase the items there too")
