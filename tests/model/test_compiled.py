"""The cache of compiled loops."""

import gc

import numpy as np

from beam_sketches.model import compiled


def _last(array):
    return array[len(array) - 1]


def test_a_loop_comes_from_the_cache_unless_its_file_is_of_other_types(tmp_path, monkeypatch):
    monkeypatch.setattr(compiled, "cache_directory", lambda: tmp_path)

    def cache_hits():
        loop = compiled.compiled(_last)
        assert [loop(np.array([1, 2])), loop(np.array([1, 2.5]))] == [2, 2.5]
        return sum(loop.stats.cache_hits.values())

    assert [cache_hits(), cache_hits()] == [0, 2]
    first, second = sorted(tmp_path.rglob("*.nbc"))
    first.write_bytes(second.read_bytes())
    assert [cache_hits(), cache_hits()] == [1, 2]
    assert gc.isenabled()
