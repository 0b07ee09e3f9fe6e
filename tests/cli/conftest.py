import json
from pathlib import Path
from typing import NamedTuple

import pytest

from beam_sketches.cli.main import main

#: Three days. In the end a has 5, c has 2 and 007 has 1.
EVENTS = """\
time,op,item,value,site
2024-03-01T09:00:00Z,insert,a,3,x
2024-03-01T10:00:00Z,insert,b,4,x
2024-03-01T11:00:00Z,insert,c,5,y
2024-03-02T00:00:00Z,forget,b,,x
2024-03-02T10:00:00Z,insert,a,2,y
2024-03-04T09:00:00Z,scale,c,0.5,y
2024-03-04T09:00:00Z,insert,007,1,x
"""


class Run(NamedTuple):
    code: int
    out: str
    err: str
    #: The line that names the columns which were taken by default. It is not in `err`.
    guesses: str = ""

    @property
    def results(self):
        assert self.code == 0, self.err
        return [json.loads(line) for line in self.out.splitlines()]

    @property
    def result(self):
        (result,) = self.results
        return result

    def refused(self, code, *phrases):
        """Checks for one line that says all this, and no result."""
        assert (self.code, self.out, len(self.err.splitlines())) == (code, "", 1), self
        assert all(phrase in self.err for phrase in phrases), self.err


def counts(result, name="top"):
    return {figure["item"]: figure["value"] for figure in result[name]}


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command in a directory that holds events.csv. Arguments are split at spaces."""
    monkeypatch.chdir(tmp_path)
    Path("events.csv").write_text(EVENTS)

    def cli(line, *more):
        code = main([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        lines = [line for line in err.splitlines(True) if "compiling the" not in line]
        guesses = [line for line in lines if "columns taken:" in line]
        return Run(code, out, "".join(line for line in lines if line not in guesses), "".join(guesses))

    return cli
