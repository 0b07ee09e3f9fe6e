"""The steps of `combine=True`, called one after another without a runner, so that many seeds are quick."""

from collections import defaultdict
from typing import Any

from beam_sketches.bounded.combining.cutoffs import Collector, Cutoffs, Seen
from beam_sketches.bounded.combining.folding import Segment, fold
from beam_sketches.bounded.combining.forgetting import ForgetApplier, collect_forgets
from beam_sketches.bounded.combining.waiting import WindowedEvents
from beam_sketches.lanes.plan import GLOBAL, Plan
from beam_sketches.model.batch import Batch
from beam_sketches.model.operations import FORGET
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms.bounded import combining
from beam_sketches.transforms.common.records import dump, load


def combined(sketch: Sketch, batch: Batch, parts: int, every: int | None = None) -> Any:
    """The last result, with the events dealt to so many bundles in runs of neighbours."""
    plan = Plan("test", [sketch], combine=True, every=every and every * 10**6)
    collector, batch = Collector(), batch.hashed(plan.seeds)
    collect_forgets(plan, WindowedEvents([GLOBAL], [b""], batch[batch.op == FORGET]), collector)
    cutoffs = Cutoffs(Seen.FORGETS, collector.sizes(), collector.pieces())
    records = []
    for number in range(parts):
        applier = ForgetApplier(plan, cutoffs, None, {})
        share = batch[len(batch) * number // parts : len(batch) * (number + 1) // parts]
        applier.add(WindowedEvents([GLOBAL], [b""], share))
        for address in list(applier.segments):
            first = address._replace(lane=number % combining.LEVELS[0])
            records.append((dump(first), dump(applier.segments.pop(address))))
    for groups in (*combining.LEVELS[1:], 1, 1):
        grouped = defaultdict(list)
        for address, record in records:
            grouped[address].append(record)
        records = [combining._to_next_level(group, plan, groups) for group in grouped.items()]
    *_, (_, (result,), _) = fold(
        plan, GLOBAL, [Segment.of(load(at).tick, load(part)) for at, part in records]
    )
    return result
