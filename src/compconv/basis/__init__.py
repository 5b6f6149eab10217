"""Weights, decomposition and mode selection: linear algebra that knows no geometry."""
