"""Whole models: their accuracy, their calibration, and their speed beside their peers."""
