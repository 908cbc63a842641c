"""Reproduces the papers' tables, and draws their figures: `python scripts/papers.py FOLDER`.

docs/validation.md says where the results differ from those printed, and why.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import thiele as th
from thiele import age, col, plot, products, risk, selection, solidarity


def table(title, digits, **columns):
    print(f"\n{title}\n" + "".join(f"{name:>15}" for name in columns))
    for row in zip(*columns.values(), strict=True):
        print("".join(f"{x:>15}" if isinstance(x, str | int) else f"{x:15.{digits}f}" for x in row))


def lines(x, xlabel, ylabel, curves):
    ax = plt.subplots(layout="constrained")[1]
    for label, y in curves.items():
        ax.plot(x, np.broadcast_to(y, np.shape(x)), label=label)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.legend()
    return ax


def willekens():
    rates = {("active", "disabled"): 0.002136, ("disabled", "active"): 0.005}
    model = th.Model({**rates, ("active", "dead"): 0.004183, ("disabled", "dead"): 0.005020})
    policy, years = {"issue_age": 40}, range(11)
    linear = th.life_table(model, policy, years, method="linear")
    shares = dict(zip(model.states, 100 * linear.probabilities.T, strict=True))
    table("Willekens, Table 1", 1, age=range(40, 51), **shares)
    active, disabled, _ = np.vstack([np.diff(linear.sojourn, axis=0), linear.sojourn[-1]]).T
    table("Willekens, Table 2", 4, age=[*range(40, 50), "total"], active=active, disabled=disabled)
    methods = ["linear", "exact"]
    sojourn = np.array([th.life_table(model, policy, years, 0.04, m).sojourn for m in methods])
    cost, annuity = sojourn[:, 10, 1], sojourn[:, 5, 0]
    table(
        "Willekens, premium",
        8,
        method=methods,
        benefits=cost,
        annuity=annuity,
        premium=cost / annuity,
    )
    contract = th.Contract(
        10, {"income": th.While("disabled")}, {"level": th.While("active", end=5)}
    )
    times = np.linspace(0, 10, 101)
    reserve = th.value(contract, th.Basis(model, 0.04), policy).population_reserve(times)
    yield "willekens_1", plot.state_diagram(model)
    yield "willekens_2", plot.probabilities(linear)
    yield "willekens_3", lines(40 + times, "Age", "Prospective reserve", {"population": reserve})


def heterogeneity():
    basis = th.Basis(th.Model({("alive", "dead"): col("frailty") * th.gompertz(2e-5, 1.09)}), 0.04)
    level = products.endowment(35, 1000, frequency=1)
    contracts = {
        "single": products.endowment(35, 1000, frequency=1, premium_term=0),
        "level": level,
        "natural": th.Contract(35, level.benefits, th.Natural()),
    }
    prior = {"frailty": stats.gamma(1, scale=2)}
    found = {
        k: solidarity.analyse(c, basis, {"issue_age": 30}, prior) for k, c in contracts.items()
    }
    table("Spreeuw, (2.131) to (2.133)", 5, **{k: [s.subsidizing] for k, s in found.items()})
    for number, column in (("2.1", "at_issue"), ("2.2", "at_year_start")):
        columns = {name: s.by_year()[column] for name, s in found.items()}
        table(f"Spreeuw, Table {number}", 4, m=range(35), **columns)


def profit_sharing():
    def pool(share):
        return solidarity.profit_sharing([5, 5], [0.36, 0.001], 100, share)

    shares = [-1.0, -0.7, -0.4, -0.2, -0.1, 0.0, 0.1, 0.2, 0.4, 0.6, 0.8, 0.9]
    for number, measure, digits in ((4, "absolute", 3), (5, "relative", 5)):
        points = [*shares, getattr(pool(0), f"{measure}_peak")]
        values = [getattr(pool(share), measure) for share in points]
        table(f"Spreeuw (1998), Table {number}", digits, share=points, **{measure: values})


def falk():
    alpha, beta = (a + b * 10 ** (0.046 * age) for a, b in ((0.0008, 1.09e-5), (0.00126, 2.18e-5)))
    rates = {("healthy", "sick"): 0.0008 + 2.1e-6 * 10 ** (0.0716 * age)}
    rates |= {("healthy", "dead"): alpha, ("sick", "dead"): beta}
    models = {
        k: th.Model({**rates, ("healthy", "lapsed"): np.log(1 + k / 100)}) for k in (0, 10, 20)
    }
    insured, law = ["healthy", "sick"], selection.entry_law(0.08)

    def population(ages):
        return selection.population_mortality(models[0], ages, insured)

    def forces(model, ages):
        return {
            "beta": beta(age=ages),
            "ultimate": selection.ultimate_mortality(model, ages, insured),
            "max_10_years": selection.ultimate_mortality(model, ages, insured, max_time=10),
            "population": population(ages),
            "alpha": alpha(age=ages),
        }

    def tariff(ages, **options):
        return selection.aggregate_rate(models[20], ages, law, insured, **options)

    table("Falk, Table 1", 6, age=range(20, 71, 5), **forces(models[10], np.arange(20, 71, 5)))
    ages = range(25, 71, 5)
    table("Falk, Table 2", 6, age=ages, tariff=tariff(ages), population=population(ages))
    ratios = {
        f"lambda_{k}": selection.claims_ratio(
            models[20], ages, selection.entry_law(k), law, insured
        )
        for k in (0.15, 0.2)
    }
    table("Falk, Table 3", 8, age=ages, **ratios)
    x, t, label = np.linspace(20.5, 70, 100), np.linspace(0, 30, 61), "Force of mortality"
    at_50 = {
        f"lapse {k}%": selection.select_mortality(m, 50, t, insured) for k, m in models.items()
    }
    tariffs = {"tariff": tariff(x), "ten-year tariff": tariff(x, max_time=10)}
    yield "falk_2", lines(x, "Age", label, {"population": population(x)})
    yield (
        "falk_3",
        lines(t, "Years insured at age 50", label, {**at_50, "population": population(50)}),
    )
    yield "falk_4", lines(x, "Age", label, forces(models[10], x))
    yield "falk_5", lines(x, "Age", label, forces(models[20], x))
    yield "falk_6", lines(x, "Age", "Density of entry", {"λ = 0.08": law(age=x)})
    yield "falk_7", lines(x, "Age", label, {**tariffs, "population": population(x)})


def implicit_loadings():
    basis, policy = th.Basis(th.Model({("alive", "dead"): 0.02}), np.expm1(0.04)), {"issue_age": 0}
    cases = [(th.On("dead"), 0.5, risk.dual_power(2)), (th.While("alive"), 2, risk.power(0.5))]
    loaded, distorted = [], []
    for payment, rho, distortion in cases:
        contract = th.Contract(None, {"benefit": payment})
        loaded.append(risk.loading(contract, basis, policy, rho).loaded)
        distorted.append(risk.loss_distribution(contract, basis, policy).distorted(distortion))
    table("Implicit loadings", 8, theorem=[1, 3], loaded_basis=loaded, distorted=distorted)


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    for paper in (willekens, heterogeneity, profit_sharing, falk, implicit_loadings):
        for name, ax in paper() or ():
            ax.figure.savefig(folder / f"{name}.png")
            plt.close(ax.figure)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "figures"))
