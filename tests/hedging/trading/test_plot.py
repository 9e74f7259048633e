import numpy as np
import pytest
from hedging.cases import BASIS, COMPLETE, hedge_of
from hedging.references import call
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from riccati_sde.hedging import backtest, plot_pnl


def run(paths):
    return backtest(hedge_of(BASIS), call(100), steps=8, paths=paths, seed=1)


def test_many_paths_give_a_density_for_each_strategy(monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda: pytest.fail("The plot was shown."))
    result = run(2000)
    ax = plot_pnl(result)
    pyplot.close(ax.figure)
    for patch, name in zip(ax.patches, result.strategy.values, strict=True):
        density, edges, _ = patch.get_data()
        assert patch.get_label().startswith(name)
        assert 0.99 <= density @ np.diff(edges) <= 1 + 1e-12


def test_a_narrow_hedge_is_resolved_and_not_cut_off():
    result = backtest(hedge_of(COMPLETE), call(100), steps=52, paths=2000, seed=1)
    ax = plot_pnl(result, Figure().subplots())
    hedged, _, unhedged = (patch.get_data().values for patch in ax.patches)
    assert (hedged > hedged.max() / 10).sum() >= 10
    assert hedged.max() < ax.get_ylim()[1] < 3 * max(hedged.max(), unhedged.max())


def test_one_path_gives_bars_on_the_users_axes():
    result, ax = run(1), Figure().subplots()
    assert plot_pnl(result, ax) is ax
    assert_allclose([bar.get_width() for bar in ax.patches], result.pnl[0])


def test_one_strategy_may_be_selected():
    assert len(plot_pnl(run(50).sel(strategy="delta"), Figure().subplots()).patches) == 1


def test_another_dataset_is_refused():
    with pytest.raises(TypeError, match="result must be the Dataset from backtest"):
        plot_pnl(hedge_of(BASIS))
