"""The package in other processes: imports, numba's cache, fork and spawn, other processors."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import riccati_sde as rs

PRELUDE = """
import json, sys
import numpy as np
import riccati_sde as rs

def run(seed=1):
    noises = [rs.RiccatiField(B=[[0, 0.3], [0, 0]]), rs.RiccatiField(D=np.eye(2) / 3)]
    equation = rs.RiccatiSDE(rs.RiccatiField(A=-np.eye(2)), noises, calculus="stratonovich")
    result = rs.solve(equation, np.eye(2), (0, 0.5), steps=64, paths=500, seed=seed, save="end")
    return result.u.values[:20].ravel().tolist()
"""


def in_new_process(folder, code, **environment):
    script = folder / "script.py"
    script.write_text(PRELUDE + code)
    command = [sys.executable, "-W", "error", script]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def expected():
    exec(PRELUDE, namespace := {})
    return namespace["run"]()


def test_import_and_solve_load_no_heavy_package_and_compile_nothing_twice(tmp_path, expected):
    code = """
from riccati_sde.kernels._series import advance
rs.lq, rs.hedging
heavy = [name for name in ("control", "matplotlib", "dask") if name in sys.modules]
print(json.dumps([heavy, run(), len(advance.stats.cache_misses)]))
"""
    assert in_new_process(tmp_path, code) == [[], expected, 0]


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_fork_and_spawn_after_a_threaded_run(tmp_path, expected):
    code = """
if __name__ == "__main__":
    import multiprocessing, warnings
    warnings.filterwarnings("ignore", ".*multi-threaded")  # BLAS keeps threads of its own.
    results = [run()]
    for kind in ("fork", "spawn"):
        with multiprocessing.get_context(kind).Pool(1) as pool:
            results.append(pool.apply(run))
    print(json.dumps(results))
"""
    assert in_new_process(tmp_path, code) == [expected] * 3


@pytest.mark.slow
def test_a_generic_processor_in_a_read_only_install_compiling_from_threads(tmp_path, expected):
    package = shutil.copytree(
        Path(rs.__file__).parent,
        tmp_path / "riccati_sde",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    # A file in place of each cache folder stops even the superuser from writing there.
    blocked = package / "kernels" / "__pycache__"
    blocked.touch()
    code = """
from concurrent.futures import ThreadPoolExecutor
from riccati_sde.kernels._series import advance
with ThreadPoolExecutor(2) as pool:
    print(json.dumps([list(pool.map(run, [1, 1])), advance.stats.cache_path]))
"""
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    results, cache = in_new_process(tmp_path, code, NUMBA_CPU_NAME="generic", **nowhere)
    assert cache is None
    np.testing.assert_allclose(results, [expected] * 2, rtol=1e-11, atol=1e-13)
