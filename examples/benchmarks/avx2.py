"""The headline race in a new process, with numba and XLA both held to AVX2."""

import os
import subprocess
import sys
import tempfile

from timing import Row

LIMITS = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2",
    "XLA_FLAGS": "--xla_cpu_max_isa=AVX2",
}


def run() -> list[Row]:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | LIMITS | {"NUMBA_CACHE_DIR": cache}
        printed = subprocess.check_output([sys.executable, __file__], env=environment, text=True)
    ours, theirs = map(float, printed.split())
    measured = f"{ours:.3f} s against {theirs:.2f} s: {theirs / ours:.1f} times faster"
    return [Row("Riccati example with AVX2 alone", measured, "20 times", theirs >= 20 * ours)]


if __name__ == "__main__":
    from speed import PATHS, Diffrax, Ours, Track, median_error, paper_riccati

    track = Track(paper_riccati(), median_error, paths=4000)
    runners = Ours("magnus-deep"), Diffrax("ShARK", 1.5), Diffrax("SRA1", 1.5)
    ours, *peers = track.contest(runners, 1e-4, PATHS)
    print(ours.seconds, min(peers).seconds)
