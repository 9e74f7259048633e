"""The numerical section of Lord, Malham and Wiese, "Efficient strong integrators for linear
stochastic systems": its figures, and a measurement for each claim. `--quick` is a rough sketch.
"""

import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np

import riccati_sde as rs

IS_QUICK = "--quick" in sys.argv
D = np.array([[[1 / 2, 1 / 2], [0, 1]], [[0, 1], [-1 / 2, -51 / 200]], [[1, 1], [1, 1 / 2]]])
A0, C0 = [[-1, 1], [-1 / 2, -1]], [[-1 / 2, 0], [-1, -1]]
THIRD_NOISE = [[1 / 4, 2 / 5], [1 / 6, 1 / 7]]


def study(equation, start, methods, fewest, most, paths, **options):
    steps = fewest * 2 ** np.arange(2 if IS_QUICK else int(np.log2(most / fewest)) + 1)
    options.update(methods=methods, steps=steps, paths=64 if IS_QUICK else paths, seed=1)
    return rs.compare(equation, start, (0, 1), **options)


def draw(name, *rows):
    size = 10, 0.4 + 3.8 * len(rows)
    figure, axes = plt.subplots(len(rows), 2, figsize=size, layout="constrained", squeeze=False)
    for (left, right), studies in zip(axes, rows, strict=True):
        for each in studies:
            rs.plot.convergence(each, left)
            rs.plot.work_precision(each, right)
        right.get_legend().remove()
    figure.savefig(f"paper_{name}.png", dpi=100)


def print_ratios(results, scheme, others):
    error = results.error.isel(steps=-1)
    for other in others:
        ratio = float(error.sel(scheme=other) / error.sel(scheme=scheme))
        print(f"  {int(error.steps)} steps: {other} has {ratio:.1f} times the error of {scheme}")


def height(results, cost):
    """Return log10 K in error = K cost^(-1/2), from the three finest grids."""
    return float(np.log10(results.error * cost**0.5)[-3:].mean())


def print_slopes(results):
    for scheme in results.scheme.values:
        order = float(results.fitted_order.sel(scheme=scheme))
        finest = results.sel(scheme=scheme).isel(steps=slice(-4, None))
        slope = np.polyfit(np.log(finest.seconds), np.log(finest.error), 1)[0]
        print(f"  {scheme}: order {order:.2f}, error falls as time^{slope:.2f}")


def riccati():
    print("Riccati equation, median error")
    drift, noises = rs.RiccatiField(A=A0, C=C0, D=D[0]), [rs.RiccatiField(D=d) for d in D[1:]]
    equation, start = rs.RiccatiSDE(drift, noises), np.eye(2)
    methods = [(name, order) for order in (1, 1.5) for name in ("neumann", "magnus")]
    methods += ["runge-kutta", "magnus-sharp"]
    results = study(equation, start, methods, 16, 256, 50_000, error="median")
    draw("riccati", [results])
    print_ratios(results, "magnus 1", ["neumann 1"])
    print_ratios(results, "magnus 1.5", ["neumann 1.5", "runge-kutta 1.5"])
    print_ratios(results, "magnus-sharp 1.5", ["magnus 1.5"])
    print_slopes(results)
    times = results.seconds.isel(steps=-1) / results.seconds.sel(scheme="neumann 1.5")[-1]
    print("  Time of a step, against neumann 1.5:", times.to_series().round(2).to_dict())

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
    run = rs.solve(equation, start, (0, 1), steps=128, paths=results.paths, seed=1)
    print(f"  {float((run.poles > 0).mean()):.2%} of the paths meet a pole")
    rs.plot.paths(run, left)
    for error in ("l2", "subspace"):
        one = study(equation, start, [("magnus", 1.5)], 16, 256, 50_000, error=error)
        rs.plot.convergence(one.assign_coords(scheme=[f"magnus 1.5, {error}"]), right)
    right.set_ylabel("root-mean-square error")
    figure.savefig("paper_poles.png", dpi=100)


def linear(diffusions):
    equation, start = rs.LinearSDE(D[0], diffusions, calculus="stratonovich"), [1 / 2, 1]
    studies = {"l2": [], "median": []}
    for error, row in studies.items():
        print(f"Linear equation, {len(diffusions)} noises, conditional areas, {error} error")
        for order, fewest, most in ((0.5, 32, 4096), (1, 8, 128), (1.5, 4, 32)):
            methods, options = [("neumann", order), ("magnus", order)], {"areas": "conditional"}
            row.append(study(equation, start, methods, fewest, most, 2048, error=error, **options))
            print_ratios(row[-1], f"magnus {order}", [f"neumann {order}"])
            print_slopes(row[-1])
        print_gap(row[0].sel(scheme="magnus 0.5"), row[1].sel(scheme="magnus 1"))
    draw(f"linear_{len(diffusions)}", *studies.values())
    return equation, start


def print_gap(half, one):
    # The paper counts 68 flops for a step of order 1/2, and one for a sub-step of order 1.
    costs = {"time": (half.seconds, one.seconds), "flops": (68 * half.steps, one.steps**2)}
    for name, (half_cost, one_cost) in costs.items():
        gap = height(one, one_cost) - height(half, half_cost)
        print(f"  At equal {name}, log10 of magnus 1's error minus magnus 0.5's is {gap:.2f}")


def intervals_and_sampled_areas(equation, start):
    print("Linear equation, 2 noises, sampled areas, median error")
    methods = [("magnus", 1), ("magnus", 1.5)]
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
    conditional = study(equation, start, methods, 4, 32, 4096, areas="conditional")
    rs.plot.convergence(conditional, left).set_title("90% confidence intervals")
    conditional = study(equation, start, methods, 4, 32, 2048, areas="conditional", error="median")
    sampled = study(equation, start, [*methods, "magnus-sharp"], 8, 512, 2048, error="median")
    print_slopes(sampled)
    for results in (conditional, sampled):
        labels = [f"{scheme}, {results.areas}" for scheme in results.scheme.values]
        rs.plot.work_precision(results.assign_coords(scheme=labels), right)
    right.set_title("Conditional and sampled areas")
    figure.savefig("paper_intervals.png", dpi=100)


# Poles, and the failures of Runge-Kutta at them, are part of what is shown.
warnings.simplefilter("ignore", rs.SolverWarning)
riccati()
two_noises = linear(D[1:])
linear([*D[1:], THIRD_NOISE])
intervals_and_sampled_areas(*two_noises)
