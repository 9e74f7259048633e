"""Time to a given error, against diffrax, torchsde and sdeint."""

import matplotlib.pyplot as plt
from cases import dense_riccati, paper_linear, paper_riccati
from peers import Diffrax, Sdeint, Torchsde
from race import Ours, Track, median_error, relative_l2_error, relative_median_error, verdict
from timing import Row

PATHS = 32_768
GENERAL_PATHS = 4096
DENSE = (4, 8192, 40), (10, 1024, 40), (30, 128, 25), (100, 32, 12)  # size, paths, target


def run() -> list[Row]:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
    rows = [*riccati_rows(left), *general_rows(right)]
    figure.savefig("work_precision.png", dpi=100)
    return rows + [row for size in DENSE for row in dense_rows(*size)]


def draw(ax, track, runner, steps, paths):
    seconds = [runner.seconds(track.case, n, paths) for n in steps]
    ax.loglog(seconds, [track.error(runner, n) for n in steps], "o-", ms=4, label=runner.name)
    ax.legend(fontsize="small")


def riccati_rows(ax):
    track = Track(paper_riccati(), median_error, paths=4000)
    layouts = [[Diffrax(name, 1.5, pmap) for name in ("ShARK", "SRA1")] for pmap in (True, False)]
    runners = [*map(Ours, ("magnus-deep", "magnus-sharp", "runge-kutta")), *layouts[0], *layouts[1]]
    ours, _, baseline, *peers = finishes = track.contest(runners, 1e-4, PATHS)
    for runner in runners[:5]:
        draw(ax, track, runner, (4, 16, 64) if runner is runners[0] else (16, 64, 256), PATHS)
    ax.set(title=f"Riccati example, {PATHS:,} paths", xlabel="seconds", ylabel="median error")
    return [
        verdict("Riccati example, median error 1e-4, against diffrax at its best", ours, peers, 30),
        verdict("The same, against diffrax under jit and vmap alone", ours, peers[2:], 20),
        verdict("The same, against our own Runge-Kutta", ours, [baseline], 1),
        *(finish.row() for finish in finishes),
    ]


def general_rows(ax):
    track = Track(paper_linear(), relative_l2_error, paths=256, intervals=32_768)
    runners = [Ours(), Ours(areas="conditional"), Diffrax("Heun", 0.5)]
    runners += [Diffrax("GeneralShARK", 0.5), Torchsde(), Sdeint()]
    rows = []
    for target, most in ((1e-2, {0.5: 8192, 1: 1024}), (1e-3, {0.5: 512, 1: 128})):
        sampled, conditional, *peers = finishes = [
            track.race(runner, target, GENERAL_PATHS, most.get(runner.order, 128))
            for runner in runners
        ]
        rows += [
            verdict(f"Non-commuting example, relative L2 error {target:g}", sampled, peers, 1),
            verdict("The same with conditional areas", conditional, peers, 1),
            *(finish.row() for finish in finishes),
        ]
    for runner in runners:
        steps = {0.5: (64, 256, 1024), 1: (32, 128), 1.5: (16, 32, 64)}[runner.order]
        draw(ax, track, runner, steps + (256,) * (runner is runners[0]), GENERAL_PATHS)
    title = f"Non-commuting example, {GENERAL_PATHS:,} paths"
    ax.set(title=title, xlabel="seconds", ylabel="relative L2 error", ylim=(1e-5, 0.5))
    return rows


def dense_rows(n, paths, target):
    track = Track(dense_riccati(n), relative_median_error, min(paths, 128), intervals=2048)
    runners = [Ours("magnus-deep"), Diffrax("SlowRK", 1.5)]
    runners += [Diffrax("GeneralShARK", 1), Diffrax("Heun", 1)]
    ours, *peers = track.contest(runners, 1e-4, paths, most=128, rounds=1)
    case = f"Dense {n}x{n} Riccati, {paths:,} paths, relative median error 1e-4"
    return [verdict(case, ours, peers, target), ours.row(), min(peers).row()]
