"""Kernel sets, the analytic models that make them, and their assembly from files."""
