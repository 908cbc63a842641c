"""Simulates lives with a hidden frailty, recovers the parameters, and prices on the fit.

`python recover.py [FILE]` saves the fit in FILE, by default product.toml beside this script.
"""

import sys
from pathlib import Path

import numpy as np

import thiele as th
from thiele import experience, solidarity

HERE = Path(__file__).parent
TRUTH = {"b": 2e-5, "c": 1.11, "smoking": 1.9, "variance": 0.4}


def simulate(count=50_000, years=30):
    """Synthetic lives, followed from issue. Their frailty is not in the records."""
    random = np.random.default_rng(2)
    b, c, smoking, variance = TRUTH.values()
    entry, smoker = random.uniform(45, 75, count), random.random(count) < 0.3
    first = random.gamma(1 / variance, variance, count) * b * c**entry * smoking**smoker
    lifetime = np.log1p(random.exponential(size=count) * np.log(c) / first) / np.log(c)
    return {
        "issue_age": entry,
        "smoker": smoker * 1.0,
        "span": np.minimum(lifetime, years),
        "next_state": np.where(lifetime < years, "dead", "alive"),
    }


def main(saved):
    fit = experience.fit(HERE / "model.toml", simulate())
    for name, true in TRUTH.items():
        print(
            f"{name:<9} true {true:<7g} fitted {fit.estimates[name]:.4g} ± {fit.errors[name]:.2g}"
        )
    fit.save(saved)

    contract, basis = th.read_product(saved)
    policy = {"issue_age": 55, "smoker": 0, "cover": 100_000}

    def figures(model, prior):
        pool = solidarity.analyse(contract, th.Basis(model, basis.interest), policy, prior)
        return [pool.premium, pool.transfer(frailty=0.5), pool.transfer(frailty=2)]

    names = "premium for the pool", "transfer at frailty 0.5", "transfer at frailty 2"
    values = figures(basis.model, experience.read_prior(saved))
    for name, value, error in zip(names, values, fit.standard_error(figures), strict=True):
        print(f"{name:<24}{value:>10,.0f} ± {error:,.0f}")
    pool = solidarity.analyse(contract, basis, policy, fit.prior)
    print(f"subsidizing solidarity {pool.subsidizing:.3g}, probabilistic {pool.probabilistic:.3g}")
    return fit


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else HERE / "product.toml")
