"""Plots, pictures of graphs, and the HTML report."""
