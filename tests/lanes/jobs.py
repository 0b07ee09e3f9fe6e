"""Random command lines over random files, to run on the driver and on Beam's runners."""

import io
import random
import tempfile
from contextlib import redirect_stdout
from pathlib import Path
from typing import NamedTuple

from hypothesis import strategies as st

from beam_sketches.cli.main import main


class Job(NamedTuple):
    seed: int
    command: str
    groups: int
    timing: str
    resumed: bool
    shards: int
    disorder: float

    @property
    def flags(self):
        memory = (4 if "retain" in self.timing else 2) * self.shards
        sizes = f"--memory {memory}KB --shards {self.shards} --seed {self.seed % 3}"
        return f"{self.command} {sizes} {self.timing} {'--group site' if self.groups else ''}".split()

    def write(self, folder):
        """An earlier file, then two that overlap it a little and each other wholly."""
        rng, files = random.Random(self.seed), {"old": [], "a": [], "b": []}
        for number in range(2400):
            item, time = int(3000 ** rng.random() ** 0.5), number // 24
            site = rng.randrange(self.groups or 1) + (time > 70 and self.groups > 1)
            line = f"{time},{'forget' if rng.random() < 0.1 else 'insert'},u{item},s{site}\n"
            name = "old" if time + rng.uniform(0, 4) < 45 else rng.choice("ab")
            files[name].append((time + rng.uniform(0, self.disorder), line))
        for name, lines in files.items():
            (folder / f"{name}.csv").write_text(
                "time,op,item,site\n" + "".join(line for _, line in sorted(lines))
            )

    def outputs(self, *runners):
        """What each runner, given as its flags, prints and saves."""
        with tempfile.TemporaryDirectory() as root:
            folder = Path(root)
            self.write(folder)
            inputs = [folder / "a.csv", folder / "b.csv"]
            if self.resumed:
                report(*self.flags, folder / "old.csv", "--save", folder / "old.avro")
                inputs += ["--resume", folder / "old.avro"]
            saving = ["--save", saved := folder / "new.avro"]
            return [(report(*self.flags, *inputs, *saving, *flags), saved.read_bytes()) for flags in runners]


def report(*words):
    with redirect_stdout(io.StringIO()) as out:
        assert main([*map(str, words), "--json"]) == 0
    return out.getvalue()


JOBS = st.builds(
    Job,
    seed=st.integers(0, 1000),
    command=st.sampled_from(["report", "report --history", "sample --p 1 -k 3"]),
    groups=st.sampled_from([0, 1, 3, 12]),
    timing=st.sampled_from(
        [
            "",
            "--window 40s",
            "--every 15s",
            "--every 10s --retain 30s",
            "--halve-every 20s",
            "--every 15s --halve-every 7s",
        ]
    ),
    resumed=st.booleans(),
    shards=st.sampled_from([1, 3]),
    disorder=st.sampled_from([0, 0.5, 100]),
).filter(
    lambda job: (
        not ("retain" in job.timing and job.resumed or "halve" in job.timing and "sample" in job.command)
    )
)
