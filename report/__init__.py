"""Plots and the HTML report."""

from prefect_reliability.report.axes import plot
from prefect_reliability.report.page import render_report as render_report

__all__ = ["plot"]
