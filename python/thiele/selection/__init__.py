"""Select rates and the tariff: Falk, "Select Mortality - Aggregated Premium Rates"."""

from thiele.selection.mortality import (
    crossover_time,
    population_mortality,
    select_mortality,
    select_table,
    survival,
    ultimate_mortality,
)
from thiele.selection.tariffs import (
    aggregate_rate,
    claims_ratio,
    entry_law,
    loss,
    safety_loading,
    tariff,
)

__all__ = [
    "aggregate_rate",
    "claims_ratio",
    "crossover_time",
    "entry_law",
    "loss",
    "population_mortality",
    "safety_loading",
    "select_mortality",
    "select_table",
    "survival",
    "tariff",
    "ultimate_mortality",
]
