"""Comparison with brute force, the verdict on a run, and the paper's claims."""
