"""Start-up, memory and growth. Start-up and memory are measured in fresh processes, on Linux."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from cases import paper_riccati
from race import end_state
from timing import Row, best_time, best_times

import riccati_sde as rs

FOLDER = Path(__file__).resolve().parent
SOLVE = """
import sys; sys.path.append({folder!r})
import cases, race
race.end_state(cases.paper_riccati(), steps={steps}, paths={paths}, seed=1)
"""
# The kernel's own count starts afresh in a new program; getrusage would include this process.
PRINT_PEAK = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"


def run() -> list[Row]:
    return [*start_rows(), *growth_rows(), *example_rows(), noises_row()]


def in_new_process(code, **environment):
    """Return the seconds and the peak megabytes."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        command = [sys.executable, "-c", code + PRINT_PEAK]
        output = subprocess.check_output(command, cwd=folder, env=os.environ | environment)
        return time.perf_counter() - start, int(output.split()[-1]) / 1024


def solving(steps, paths):
    return SOLVE.format(folder=str(FOLDER), steps=steps, paths=paths)


def start_rows():
    with tempfile.TemporaryDirectory() as cache:
        first, *later = (in_new_process(solving(8, 1), NUMBA_CACHE_DIR=cache)[0] for _ in range(4))
    return [
        Row("First process, with compilation", f"{first:.1f} s", "under 10 s", first < 10),
        Row("Later processes, with imports", f"{min(later):.1f} s", "under 2 s", min(later) < 2),
    ]


def growth_rows():
    case, sizes = paper_riccati(), [(128, 32_768), (1280, 32_768), (128, 327_680)]
    runs = [partial(end_state, case, steps=steps, paths=paths, seed=1) for steps, paths in sizes]
    seconds, *times = best_times(runs)
    megabytes, *peaks = (in_new_process(solving(*size))[1] for size in sizes)
    rows = []
    for name, longer, larger, room in zip(("steps", "paths"), times, peaks, (20, 50), strict=True):
        measured = f"{longer / seconds:.1f} times as long, {larger:.0f} MB against {megabytes:.0f}"
        is_linear = longer < 12 * seconds and larger < megabytes + room
        rows.append(Row(f'Ten times the {name}, save="end"', measured, "linear", is_linear))
    seconds, megabytes = in_new_process(solving(10**6, 1))
    return [*rows, Row("One path of 10^6 steps", f"{seconds:.1f} s, {megabytes:.0f} MB")]


def example_rows():
    examples = {
        "heat_equation": "Heat equation, 10,000 unknowns, 3 noises, 3 paths of 32 steps",
        "many_paths": "Mean and variance of 10^7 paths, with Dask",
    }
    for name, case in examples.items():
        seconds, megabytes = in_new_process((FOLDER.parent / "solving" / f"{name}.py").read_text())
        yield Row(case, f"{seconds:.1f} s, {megabytes:.0f} MB", "under 1 GB", megabytes < 1000)


def noises_row(n=8):
    rng = np.random.default_rng(0)

    def seconds(noises):
        diagonals = rng.normal(0, noises**-0.5, (noises + 1, n, 1)) * np.eye(n)
        equation = rs.LinearSDE(diagonals[0], diagonals[1:], calculus="ito")
        options = {"steps": 64, "paths": 16_384, "seed": 1, "save": "end"}
        return best_time(lambda: rs.solve(equation, np.ones(n), (0, 1), **options))

    ratio = seconds(50) / seconds(5)
    return Row(
        "50 commuting noises against 5", f"{ratio:.1f} times as long", "10 times", ratio <= 10
    )
