"""A damaged cache and a full disk cost a compilation."""

import errno
import runpy

import pytest
from numba.core import caching


@pytest.fixture
def compile_anew(tmp_path):
    source = tmp_path / "doubling.py"
    source.write_text(
        "from riccati_sde.kernels import kernel\n@kernel\ndef twice(x): return 2 * x\n"
    )
    return lambda: runpy.run_path(str(source), run_name=__name__)["twice"]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_truncated_file_is_written_again(compile_anew, tmp_path, monkeypatch, suffix, kept):
    monkeypatch.setattr(caching.config, "CACHE_DIR", str(tmp_path))
    assert compile_anew()(1) == 2
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:kept])
    for hits in (0, 1):
        twice = compile_anew()
        assert (twice(2), len(twice.stats.cache_hits)) == (4, hits)


def test_a_full_disk(compile_anew, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", refuse)
    assert compile_anew()(3) == 6
