"""Figures of result files. Nothing is computed here."""
