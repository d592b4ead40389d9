"""Replays side by side: the verdict, the tables, and a page with plots."""

from caei.simulator.report.figures import wait_plot

__all__ = ["wait_plot"]
