"""A streaming runner for tests. It runs a pipeline's own DoFns, in an order that a seed chooses.

It keeps Beam's rules and no more. A step's watermark is held by the elements on their way to it and by the
timers before it. Within those bounds, elements are delayed, reordered and cut into bundles, timers fire in
any order, and a bundle may be run twice with its first outcome thrown away. As on a real runner, a step's
state, timers and waiting elements belong to its name, and so outlast an update of the pipeline.
"""

from collections import Counter, defaultdict
from functools import partial

import apache_beam as beam
from apache_beam.runners.common import DoFnRunner, Receiver
from apache_beam.transforms import userstate
from apache_beam.transforms.window import GlobalWindow, GlobalWindows
from apache_beam.utils.timestamp import MAX_TIMESTAMP, MIN_TIMESTAMP, Timestamp
from apache_beam.utils.windowed_value import PANE_INFO_UNKNOWN, WindowedValue

from beam_sketches.transforms.common import metrics

START, END = MIN_TIMESTAMP.micros, MAX_TIMESTAMP.micros


class Input(beam.PTransform):
    """An unbounded source, which `Runner.send` feeds under its label."""

    def expand(self, begin):
        return beam.PCollection(begin.pipeline, is_bounded=False)

    def get_windowing(self, _):
        return beam.Windowing(GlobalWindows())


class _Collect(Receiver):
    def __init__(self, take):
        self._take = take

    def receive(self, element):
        self._take(element)


class _Cell:
    """A value or a bag. A bag gives its values back in another order than they came."""

    def __init__(self, values, cost, is_bag):
        self._values, self._cost, self._is_bag = values, cost, is_bag

    def read(self):
        self._cost.update({"reads": 1, "bytes read": sum(map(len, self._values))})
        return self._values[::-1] if self._is_bag else next(iter(self._values), None)

    def add(self, value):
        self._cost.update({"writes": 1, "bytes written": len(value)})
        self._cost["longest value"] = max(self._cost["longest value"], len(value))
        self._values.append(value)

    def write(self, value):
        self._values.clear()
        self.add(value)

    def clear(self):
        self._cost["writes"] += 1
        self._values.clear()


class _Timer:
    def __init__(self, changes, name, cost):
        self._changes, self._name, self._cost = changes, name, cost

    def set(self, timestamp, dynamic_timer_tag=""):
        self._cost["timer settings"] += 1
        self._changes[(*self._name, dynamic_timer_tag)] = timestamp.micros // 1000 * 1000

    def clear(self, dynamic_timer_tag=""):
        self._cost["timer settings"] += 1
        self._changes[(*self._name, dynamic_timer_tag)] = None


class Step(userstate.UserStateContext):
    """A leaf of the pipeline. `state` is by key and name, and `timers` by key, family and tag."""

    def __init__(self, direct):
        self.state, self.timers, self.inbox, self.watermark, self.direct = {}, {}, [], START, direct

    def bind(self, applied):
        self.inputs, self.outputs = applied.inputs, {one.tag: one for one in applied.outputs.values()}
        self.transform, self.fn = applied.transform, getattr(applied.transform, "fn", None)
        states, timers = userstate.get_dofn_specs(self.fn) if self.fn else ((), ())
        self.is_stateful, self._timer_specs = bool(states), {spec.name: spec for spec in timers}
        #: Other steps are fused with the one before them, since no delay could change what they do.
        self.waits = self.is_stateful or (
            bool(self.fn) and type(self.fn).finish_bundle is not beam.DoFn.finish_bundle
        )
        self._runner = None

    def get_state(self, spec, key, window):
        name = key, spec.name
        values = self._state_changes.setdefault(name, list(self.state.get(name, [])))
        return _Cell(values, self.cost, isinstance(spec, userstate.BagStateSpec))

    def get_timer(self, spec, key, *_):
        return _Timer(self._timer_changes, (key, spec.name), self.cost)

    def attempt(self, elements=(), timer=None):
        """Run one bundle. Nothing lasts until `commit`."""
        self._state_changes, self._timer_changes, self._given, self.cost = {}, {}, [], Counter()
        if self._runner is None:
            receivers = defaultdict(lambda: _Collect(id))
            receivers |= {tag: _Collect(partial(self._give, one)) for tag, one in self.outputs.items()}
            arguments = self.transform.args, self.transform.kwargs, [], self.inputs[0].windowing
            context = self if self.is_stateful else None
            self._runner = DoFnRunner(self.fn, *arguments, receivers, "step", user_state_context=context)
            self._runner.setup()
        self._runner.start()
        for element in elements:
            self._runner.process(element)
        if timer:
            key, family, tag = timer
            self._timer_changes[timer], time = None, Timestamp(micros=self.timers[timer])
            spec = self._timer_specs[family]
            self._runner.process_user_timer(spec, key, GlobalWindow(), time, PANE_INFO_UNKNOWN, tag)
        self._runner.finish()

    def _give(self, collection, element):
        self._given.append((collection, element))

    def commit(self):
        """Keep what the last attempt did, and return its outputs."""
        for kept, changes in (self.state, self._state_changes), (self.timers, self._timer_changes):
            for name, value in changes.items():
                kept.pop(name, None) if value in (None, []) else kept.update({name: value})
        return self._given

    def output_watermark(self):
        return self.watermark if self.direct else min([self.watermark, *self.timers.values()])


class Runner:
    """With no `random`, work is done in order and once.

    With `direct`, it has the ways of `BundleBasedDirectRunner`: bundles stay whole and in order, and
    timers do not hold the watermark. `cost` counts what a real runner would charge for, and `counters` has
    the metrics.
    """

    def __init__(self, random=None, direct=False):
        self.random, self.direct, self.steps = random, direct, {}
        self.cost, self.counters, self.largest_bundle = Counter(), Counter(), 0
        #: The names of steps whose bundles fail for ever, as on Dataflow, while the others go on.
        self.failing, self.keeps_going = {}, False

    def load(self, pipeline, sinks):
        """Start or update the job. `sinks` has a function for each PCollection whose elements are wanted."""
        former, self.steps, self._readers, self._writer, self._sinks = self.steps, {}, {}, {}, sinks
        self.failing = {}
        waiting = [pipeline.transforms_stack[0]]
        while waiting:
            applied = waiting.pop()
            waiting += applied.parts[::-1]
            if not applied.parts:
                step = self.steps[applied.full_label] = former.get(applied.full_label) or Step(self.direct)
                step.bind(applied)
                self._writer |= dict.fromkeys(step.outputs.values(), step)
                for collection in step.inputs:
                    self._readers.setdefault(collection, []).append(step)

    def send(self, source, value, micros):
        element = WindowedValue(value, Timestamp(micros=micros), (GlobalWindow(),))
        self._deliver([(self.steps[source].outputs[None], element)])

    def move_watermark(self, source, micros):
        self.steps[source].watermark = max(self.steps[source].watermark, micros)

    def _deliver(self, outputs):
        fused = defaultdict(list)
        for collection, element in outputs:
            if collection in self._sinks:
                self._sinks[collection](element)
            for step in self._readers.get(collection, []):
                (step.inbox if step.waits else fused[step]).append(element)
                if step.is_stateful:
                    self.cost.update({"records": 1, "bytes shuffled": sum(map(len, element.value))})
        for step, elements in fused.items():
            if step.fn:
                self._run(step, elements)
            else:  # a Flatten
                self._deliver([(step.outputs[None], element) for element in elements])

    def _run(self, step, elements=(), timer=None):
        count, counted = metrics.count, Counter()
        metrics.count = lambda name, how_many=1: counted.update({name: how_many})
        try:
            for _ in range(2 if self.random and self.random.random() < 0.1 else 1):
                counted.clear()
                step.attempt(elements, timer)
        finally:
            metrics.count = count
        outputs = step.commit()
        longest = max(self.cost["longest value"], step.cost["longest value"])
        self.cost += step.cost
        self.cost["longest value"], self.counters = longest, self.counters + counted
        self.largest_bundle = max(self.largest_bundle, len(outputs) if timer else 0)
        self._deliver(outputs)

    def _possible(self):
        """Move the watermarks, and list each step that has elements, or timers that are due."""
        work = []
        for step in self.steps.values():
            if before := [self._writer[one].output_watermark() for one in step.inputs if one in self._writer]:
                holds = (element.timestamp_micros for element in step.inbox)
                step.watermark = max(step.watermark, min([*before, *holds]))
            if step not in self.failing:
                due = [timer for timer, time in step.timers.items() if time < step.watermark]
                work += [(step, [])] * bool(step.inbox) + [(step, due)] * bool(due)
        return work

    def work(self, turns=None):
        """Run so many bundles, or all that can be run."""
        while turns != 0 and (possible := self._possible()):
            turns, random = turns and turns - 1, self.random
            step, due = random.choice(possible) if random else possible[0]
            if due and random:
                self._run(step, timer=random.choice(due))
            elif due:
                # Each key's earliest. A firing sets no timer of another key.
                for timer in {one[0]: one for one in sorted(due, key=step.timers.get)[::-1]}.values():
                    self._run(step, timer=timer)
            else:
                self._take_bundle(step)

    def _take_bundle(self, step):
        size = len(step.inbox)
        if self.random and not self.direct:
            self.random.shuffle(step.inbox)
            size = self.random.randint(1, size)
        bundle, step.inbox = step.inbox[:size], step.inbox[size:]
        try:
            self._run(step, bundle)
        except ValueError as error:
            if not self.keeps_going:
                raise
            self.failing[step], step.inbox = error, bundle + step.inbox

    def stored(self):
        """Every value in state."""
        return [value for step in self.steps.values() for values in step.state.values() for value in values]
