"""The pictures show the numbers of the results that they are given."""

import io
import itertools
import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from bases import INCOME, MAKEHAM, RATED, TEXTBOOK, disability, life, policies
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, StepPatch

import thiele as th
from thiele import col, plot, products, risk, selection, solidarity

approx = pytest.approx

AT_40 = {"issue_age": 40}
LIFE = life(MAKEHAM)
TERM_LIFE = products.term_life(20, 100_000, frequency=1)
BROKEN_MATH, HIDDEN = r"$\frac{$", "_hidden"


@pytest.fixture
def ax():
    return Figure(layout="constrained").add_subplot()


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def rendered(ax):
    """The picture as SVG, in which plain text can be found and mathematics cannot."""
    image = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(image, format="svg")
    return image.getvalue()


def steps_of(ax):
    return [patch.get_data() for patch in ax.patches if isinstance(patch, StepPatch)]


def half_width(band, t):
    x, y = band.get_paths()[0].vertices.T
    return np.ptp(y[x == x[np.abs(x - t).argmin()]]) / 2


def chain(count):
    onward = {(f"s{k}", f"s{k + 1}"): 0.1 for k in range(count - 2)}
    return th.Model({**onward, **{(f"s{k}", "dead"): 0.1 for k in range(count - 1)}})


@pytest.mark.parametrize(
    "model", [LIFE.model, disability(), th.joint_life(LIFE.model, LIFE.model), chain(20)]
)
def test_the_diagram_has_an_arrow_for_each_transition(model, ax):
    plot.state_diagram(model, ax=ax)
    names = {text.get_bbox_patch(): text.get_text().replace("\n", "") for text in ax.texts}
    arrows = [patch for patch in ax.patches if isinstance(patch, FancyArrowPatch)]
    assert tuple(names.values()) == model.states
    assert [(names[a.patchA], names[a.patchB]) for a in arrows] == list(model.transitions)


@pytest.mark.parametrize("model", [th.joint_life(disability(), disability()), chain(6)])
def test_no_box_meets_another_box_or_a_passing_arrow(model, ax):
    plot.state_diagram(model, ax=ax).figure.draw_without_rendering()
    boxes = {text.get_bbox_patch(): text.get_bbox_patch().get_window_extent() for text in ax.texts}
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes.values(), 2))
    for arrow in ax.patches:
        path = arrow.get_transform().transform_path(arrow.get_path())
        others = [box for patch, box in boxes.items() if patch not in (arrow.patchA, arrow.patchB)]
        curve = next(bezier for bezier, _ in path.iter_bezier() if bezier.degree == 2)
        assert not any(box.count_contains(curve(np.linspace(0, 1, 50))) for box in others)


def test_probabilities(ax):
    table = th.life_table(disability(), AT_40, np.arange(31))
    assert plot.probabilities(table, states=["dead", "sick"], ax=ax) is ax
    assert legend_of(ax) == ["dead", "sick"]
    assert np.array_equal(ax.lines[0].get_xdata(), table.times)
    assert np.array_equal([line.get_ydata() for line in ax.lines], table.probabilities.T[[2, 1]])


def test_reserves_and_their_bands(ax):
    v = th.value(INCOME, TEXTBOOK, {"issue_age": 40, "elapsed": 2.3})
    plot.reserves(v, ax=ax)
    assert legend_of(ax) == ["healthy", "sick", "± 1 standard deviation"]
    for state, line, band in zip(("healthy", "sick"), ax.lines, ax.collections, strict=False):
        t, reserve = line.get_data()
        assert (t[0], t[-1]) == approx((2.3, 25))
        assert reserve == approx(v.reserve(t, state))
        for time in (5, 12.25, 24.5):
            assert half_width(band, time) == approx(v.moments(time, state)[1] ** 0.5, 1e-3)
    assert ">250,000<" in rendered(ax)


def jumps_of(line):
    t, y = line.get_data()
    upright = np.diff(t) < 1e-5
    return t[1:][upright], np.diff(y)[upright]


def test_yearly_premiums_are_upright_steps(ax):
    v = th.value(TERM_LIFE, LIFE, AT_40)
    when, size = jumps_of(plot.reserves(v, deviation=False, ax=ax).lines[0])
    assert when == approx(np.arange(21), abs=1e-5)
    assert size == approx([v.premium] * 20 + [0], abs=1e-3)
    assert not ax.collections


def test_a_sum_at_an_odd_time_is_an_upright_step(ax):
    contract = th.Contract(10, {"gift": th.At(col("issue_age") / 12.1, "alive", 500)})
    when, size = jumps_of(plot.reserves(th.value(contract, LIFE, AT_40), ax=ax).lines[0])
    assert dict(zip(when.round(4), size.round(2), strict=True))[round(40 / 12.1, 4)] == -500


def test_whole_life_is_drawn_until_few_are_left(ax):
    plot.reserves(th.value(products.whole_life(1000), LIFE, AT_40), ax=ax)
    end = ax.lines[0].get_xdata()[-1]
    before, after = th.life_table(LIFE.model, AT_40, [end - 1, end]).survival
    assert after < 1e-3 < before


@pytest.mark.parametrize("issue_age", [40, 40.5])
def test_whole_life_stays_within_a_closed_table(issue_age, ax):
    basis = life(th.Table.from_q([0.02] * 80 + [1]))
    plot.reserves(th.value(products.whole_life(1000), basis, {"issue_age": issue_age}), ax=ax)
    assert 79 < issue_age + ax.lines[0].get_xdata()[-1] <= 80


def test_reserves_with_duration_agree_between_the_knots(ax):
    basis = th.Basis(disability(5.0, 0.1 + 2 * th.exp(-th.duration)), 0.04)
    contract = products.disability_income(8, 1e4, frequency=None, waiting=0.25, premium_frequency=1)
    v = th.value(contract, basis, AT_40)
    plot.reserves(v, ax=ax)
    assert jumps_of(ax.lines[0])[1][:8] == approx(v.premium, 1e-3)
    for state, line, band in zip(("healthy", "sick"), ax.lines, ax.collections, strict=False):
        t, reserve = (x[::7] for x in line.get_data())
        assert reserve == approx(v.reserve(t, state, 0), abs=0.01 * np.abs(reserve).max())
        assert half_width(band, 3.5) == approx(v.moments(3.5, state, duration=0)[1] ** 0.5, 0.01)


def test_a_guarantee_that_vests_is_not_smoothed(ax):
    v = th.value(products.life_annuity(1000, term=14, deferred=5, guaranteed=5), LIFE, AT_40)
    t, reserve = plot.reserves(v, states="dead", deviation=False, ax=ax).lines[0].get_data()
    assert reserve == approx(v.reserve(t, "dead", 0), abs=20)


@pytest.mark.parametrize("convert", [lambda f: f, lambda f: pd.DataFrame(f.to_dict())])
@pytest.mark.parametrize("column", ["amount", "present_value"])
def test_cash_flows_are_summed_over_groups_and_stacked(convert, column, ax):
    book = {**policies(6), "team": ["a", "b"] * 3}
    flows = th.portfolio_cashflows(INCOME, RATED, book, frequency=1, by="team")
    plot.cashflows(convert(flows), discounted=column == "present_value", ax=ax)
    whole = th.portfolio_cashflows(INCOME, RATED, book, frequency=1)
    income, death, level = whole[column].to_numpy().reshape(-1, 3).T
    drawn = steps_of(ax)
    assert legend_of(ax) == ["income", "death", "level", "net outgo"]
    expected = [income, income + death, -level, income + death - level]
    assert np.array([step.values for step in drawn]) == approx(np.array(expected))
    assert drawn[1].baseline == approx(income)
    assert drawn[0].edges == approx(np.arange(len(income) + 1))
    assert "a year" in ax.get_ylabel()


def test_many_payments_are_shown_by_kind(ax):
    parts = {f"part {k}": th.On("dead", 10) for k in range(9)}
    flows = th.value(th.Contract(5, parts), LIFE, AT_40).cashflows(4)
    plot.cashflows(flows, ax=ax)
    assert legend_of(ax) == ["benefits", "net outgo"]
    assert steps_of(ax)[0].values.sum() == approx(flows["amount"].sum())
    assert "a quarter" in ax.get_ylabel()


def test_the_loss_is_drawn_with_its_atoms_and_risk_measures(ax):
    law = risk.loss_distribution(TERM_LIFE, LIFE, AT_40)
    plot.loss_distribution(law, level=0.99, ax=ax)
    x, chance = ax.lines[0].get_data()
    shown = chance > ax.get_ylim()[0]
    assert ax.get_yscale() == "log"
    assert chance[shown] == approx(1 - law.cdf(x[shown]))
    marks = [line.get_xdata()[0] for line in ax.lines[1:4]]
    assert marks == approx([law.mean, law.quantile(0.99), law.expected_shortfall(0.99)])
    survival = th.life_table(LIFE.model, AT_40, [20]).survival[0]
    assert -np.diff(chance)[np.diff(x) < 0.01].min() == approx(survival)
    assert legend_of(ax)[-1].startswith(f"{survival:.1%} chance of −")


def test_a_simulated_loss(ax):
    paths = risk.simulate(INCOME, TEXTBOOK, AT_40, 2000, seed=1)
    x, chance = plot.loss_distribution(paths, ax=ax).lines[0].get_data()
    assert chance == approx((paths.losses > x[:, None]).mean(axis=1), abs=1e-5)


def test_a_certain_loss(ax):
    plot.loss_distribution(risk.loss_distribution(products.annuity_certain(10), LIFE, AT_40), ax=ax)
    assert legend_of(ax)[-1] == "100.0% chance of 0"


def test_solidarity_by_year(ax):
    prior = {"frailty": {0.5: 0.5, 2.0: 0.5}}
    found = solidarity.analyse(TERM_LIFE, life(col("frailty") * MAKEHAM), AT_40, prior)
    plot.solidarity_by_year(found, ax=ax)
    for line, column in zip(ax.lines, ["at_issue", "at_year_start"], strict=True):
        assert line.get_xydata() == approx(found.by_year().select("year", column).to_numpy())


@pytest.mark.parametrize("kind", [pl.DataFrame, pd.DataFrame])
@pytest.mark.parametrize("column", ["transfer", "mean_transfer"])
def test_transfers_by_band(kind, column, ax):
    found, bands = solidarity.cross_subsidy(INCOME, RATED, kind(policies(30))), {"rating": [0, 1.5]}
    plot.transfers(found, bands, total=column == "transfer", ax=ax)
    assert [bar.get_width() for bar in ax.patches] == approx(found.by(bands)[column].to_list())
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["0 to under 1.5", "1.5 and over"]
    assert ax.patches[0].get_facecolor() != ax.patches[1].get_facecolor()


@pytest.mark.parametrize("relative", [False, True])
def test_select_mortality(relative, ax):
    model = th.Model(
        {**disability().scaled({("sick", "dead"): 3}).transitions, ("healthy", "out"): 0.1}
    )
    insured = ["healthy", "sick"]
    plot.select_mortality(model, insured, entry_ages=[30, 47.3], relative=relative, ax=ax)
    assert legend_of(ax) == ["entry at 30", "entry at 47.3", "population"]
    for line, entry in zip(ax.lines, [30, 47.3, None], strict=True):
        ages, drawn = line.get_data()
        general = selection.population_mortality(model, ages, insured)
        force = selection.select_mortality(model, ages, ages - entry, insured) if entry else general
        assert (ages[0], ages[-1]) == (entry or 30, 80)
        assert drawn == approx(force / general if relative else 1000 * force)


@pytest.mark.parametrize("name", ["diagram", "probabilities", "reserves", "cashflows", "transfers"])
def test_names_stay_text(name, ax):
    model = th.Model({(BROKEN_MATH, HIDDEN): 0.1 * col("x"), (HIDDEN, "dead"): 0.1})
    contract = th.Contract(3, {state: th.While(state) for state in (BROKEN_MATH, HIDDEN)})
    basis, policy = th.Basis(model, 0.0), {"issue_age": 40, "x": 1}
    book = {**policy, "x": [1, 2], "$a$": [BROKEN_MATH, HIDDEN]}
    v = th.value(contract, basis, policy)
    {
        "diagram": lambda: plot.state_diagram(model, ax=ax),
        "probabilities": lambda: plot.probabilities(th.life_table(model, policy, [0, 1]), ax=ax),
        "reserves": lambda: plot.reserves(v, ax=ax),
        "cashflows": lambda: plot.cashflows(v.cashflows(1), ax=ax),
        "transfers": lambda: plot.transfers(
            solidarity.cross_subsidy(contract, basis, book), "$a$", ax=ax
        ),
    }[name]()
    image = rendered(ax)
    assert f">{BROKEN_MATH}<" in image
    assert f">{HIDDEN}<" in image
    assert (">$a$<" in image) == (name == "transfers")


def test_a_new_figure_leaves_the_settings_alone():
    pyplot.switch_backend("Agg")
    before = matplotlib.rcParams.copy()
    ax = plot.reserves(th.value(TERM_LIFE, LIFE, AT_40))
    assert pyplot.fignum_exists(ax.figure.number)
    pyplot.close(ax.figure)
    assert matplotlib.rcParams == before


def test_matplotlib_is_imported_only_to_draw():
    code = "import sys, thiele.plot, thiele.report; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=60).returncode == 0


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(th.InputError, match='"plot" extra'):
        plot.state_diagram(LIFE.model)


def test_bad_arguments():
    v = th.value(TERM_LIFE, LIFE, AT_40)
    subsidy = solidarity.cross_subsidy(INCOME, RATED, policies(70))
    cases = {
        "needs a th.Model": lambda: plot.state_diagram(v),
        "ax must be": lambda: plot.state_diagram(LIFE, ax=3),
        "th.life_table, not Valuation": lambda: plot.probabilities(v),
        'Did you mean "alive"': lambda: plot.reserves(v, states="alve"),
        "outside the term": lambda: plot.reserves(v, end=21),
        "no time to draw": lambda: plot.reserves(v, start=20),
        "a frame of cash flows": lambda: plot.cashflows(v),
        'no column "kind"': lambda: plot.cashflows(v.cashflows().drop("kind")),
        "no cash flows": lambda: plot.cashflows(v.cashflows().clear()),
        "overlap": lambda: plot.cashflows(pl.concat([v.cashflows(1), v.cashflows(2)])),
        "risk.simulate, not list": lambda: plot.loss_distribution([1.0]),
        "as in 0.995": lambda: plot.loss_distribution(
            risk.loss_distribution(TERM_LIFE, LIFE, AT_40), level=99.5
        ),
        "solidarity.analyse": lambda: plot.solidarity_by_year(subsidy),
        "70 groups": lambda: plot.transfers(subsidy, "rating"),
        "at least one column": lambda: plot.transfers(subsidy, []),
        "columns to group by": lambda: plot.transfers(subsidy, None),
        "below last_age": lambda: plot.select_mortality(LIFE.model, "alive", entry_ages=[90]),
    }
    figures = pyplot.get_fignums()
    for message, call in cases.items():
        with pytest.raises(th.InputError, match=message):
            call()
    assert pyplot.get_fignums() == figures
