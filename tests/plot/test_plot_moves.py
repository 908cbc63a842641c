"""Pictures of a model with moves on dates."""

import numpy as np
import pytest

import thiele as th
from thiele import plot

Figure = pytest.importorskip("matplotlib.figure").Figure
MODEL = th.Model({("alive", "dead"): 0.01}, {("alive", "lapsed"): th.Move(0.5, at=4.3)})


def test_a_move_says_when_it_happens():
    ax = plot.state_diagram(MODEL, ax=Figure().subplots())
    assert "at 4.3" in [text.get_text() for text in ax.texts]


def test_the_reserve_jumps_at_a_move():
    contract = th.Contract(10, {"sum": th.At(10, "alive", 100)})
    valuation = th.value(contract, th.Basis(MODEL, 0.0), {"issue_age": 40})
    x, y = plot.reserves(valuation, ax=Figure().subplots()).lines[0].get_data()
    assert y[np.abs(x - 4.3) < 1e-5] == pytest.approx(np.exp(-0.057) * np.array([50, 100]))
