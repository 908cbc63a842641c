"""One self-contained HTML page on a product and its policies. It needs the `plot` extra."""

from thiele.report.writer import write_report

__all__ = ["write_report"]
