"""Time to a given error, against diffrax, torchsde and sdeint."""

import matplotlib.pyplot as plt
from cases import dense_riccati, paper_linear, paper_riccati
from peers import Diffrax, Sdeint, Torchsde
from race import Ours, Track, median_error, relative_l2_error, relative_median_error, verdict
from timing import Row

PATHS = 32_768
GENERAL_PATHS = 4096
DENSE_SIZES_AND_PATHS = (4, 8192), (10, 1024), (30, 128), (100, 32)


def run() -> list[Row]:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
    rows = [*riccati_rows(left), *general_rows(right)]
    figure.savefig("work_precision.png", dpi=100)
    return rows + [row for size in DENSE_SIZES_AND_PATHS for row in dense_rows(*size)]


def draw(ax, track, runner, steps, paths):
    seconds = [runner.seconds(track.case, n, paths) for n in steps]
    ax.loglog(seconds, [track.error(runner, n) for n in steps], "o-", ms=4, label=runner.name)
    ax.legend(fontsize="small")


def riccati_rows(ax):
    track = Track(paper_riccati(), median_error, paths=4000)
    layouts = [[Diffrax(name, 1.5, pmap) for name in ("ShARK", "SRA1")] for pmap in (True, False)]
    runners = [Ours(), Ours("runge-kutta"), *layouts[0], *layouts[1]]
    ours, baseline, *peers = finishes = [track.race(runner, 1e-4, PATHS) for runner in runners]
    for runner in runners[:5]:
        draw(ax, track, runner, (16, 64, 256), PATHS)
    ax.set(title=f"Riccati example, {PATHS:,} paths", xlabel="seconds", ylabel="median error")
    return [
        verdict("Riccati example, median error 1e-4, against diffrax at its best", ours, peers, 20),
        verdict("The same, against diffrax under jit and vmap alone", ours, peers[2:], 20),
        verdict("The same, against our own Runge-Kutta", ours, [baseline], 1),
        *(finish.row() for finish in finishes),
    ]


def general_rows(ax):
    track = Track(paper_linear(), relative_l2_error, paths=512, intervals=32_768)
    runners = [Ours(), Ours(areas="conditional"), Diffrax("Heun", 0.5)]
    runners += [Diffrax("GeneralShARK", 0.5), Torchsde(), Sdeint()]
    sampled, conditional, *peers = finishes = [
        track.race(runner, 1e-3, GENERAL_PATHS, most=512 if runner.order == 0.5 else 128)
        for runner in runners
    ]
    for runner in runners:
        steps = {0.5: (64, 256, 1024), 1: (32, 128), 1.5: (16, 32, 64)}[runner.order]
        draw(ax, track, runner, steps + (256,) * (runner is runners[0]), GENERAL_PATHS)
    title = f"Non-commuting example, {GENERAL_PATHS:,} paths"
    ax.set(title=title, xlabel="seconds", ylabel="relative L2 error", ylim=(1e-5, 0.5))
    return [
        verdict("Non-commuting example, relative L2 error 1e-3", sampled, peers, 30),
        verdict("The same with conditional areas", conditional, peers, 30),
        *(finish.row() for finish in finishes),
    ]


def dense_rows(n, paths):
    track = Track(dense_riccati(n), relative_median_error, min(paths, 128), intervals=2048)
    runners = [Ours(), Diffrax("SlowRK", 1.5), Diffrax("GeneralShARK", 1), Diffrax("Heun", 1)]
    ours, *peers = (track.race(runner, 1e-4, paths, most=128) for runner in runners)
    case = f"Dense {n}x{n} Riccati, {paths:,} paths, relative median error 1e-4"
    return [verdict(case, ours, peers, 5 if n <= 30 else 1), ours.row(), min(peers).row()]
