"""Projecting a book: its run-off, its profit, and the premium that earns a margin."""

from thiele.projection.bridge.result import Movement
from thiele.projection.bridge.run import movement
from thiele.projection.prices import price
from thiele.projection.profits import ProfitTest, profit_test
from thiele.projection.run_offs import run_off

__all__ = ["Movement", "ProfitTest", "movement", "price", "profit_test", "run_off"]
