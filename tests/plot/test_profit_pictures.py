"""The pictures of a run-off and a signature show the numbers that they are given."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import thiele as th
from thiele import plot, projection

BASIS = th.Basis(th.Model({("alive", "dead"): 0.01}), 0.05)
GIVEN = th.products.endowment(10, 1000), BASIS, {"issue_age": [40, 50], "elapsed": [0, 4]}
PRUDENT = BASIS.stressed({"dead": 1.5}, interest_shift=-0.02)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_the_groups_of_a_run_off_are_added_up(ax):
    whole = projection.run_off(*GIVEN, reserving=PRUDENT)
    plot.run_off(projection.run_off(*GIVEN, reserving=PRUDENT, by="issue_age"), ax=ax)
    assert ax.lines[0].get_ydata()[1:] == pytest.approx(whole["reserve"].to_numpy(), abs=1e-5)
    held = th.risk.scenarios(*GIVEN, {"held": PRUDENT})["reserve"][1]
    assert ax.lines[0].get_ydata()[0] == pytest.approx(held, rel=1e-6)
    assert ax.lines[-2].get_ydata()[-1] == pytest.approx(whole["profit"].sum())


def test_only_the_sources_that_matter_are_named(ax):
    plot.run_off(projection.run_off(*GIVEN, reserving=PRUDENT), sources=True, ax=ax)
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert names == ["alive → dead", "interest", "profit"]


def test_a_signature(ax):
    test = projection.profit_test(*GIVEN, reserving=PRUDENT, discount=0.1)
    plot.signature(test, ax=ax)
    heights = sorted(bar.get_height() for bar in ax.patches)
    assert heights == pytest.approx(np.sort(test.signature))
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(test.npv)


def test_the_wrong_result_is_refused(ax):
    flows = th.portfolio_cashflows(*GIVEN)
    with pytest.raises(th.InputError, match='no column "reserve"'):
        plot.run_off(flows, ax=ax)
    with pytest.raises(th.InputError, match="profit_test"):
        plot.signature(flows, ax=ax)
