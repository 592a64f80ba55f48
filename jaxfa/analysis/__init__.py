"""Estimators, error bars, checks and scaling fits."""
