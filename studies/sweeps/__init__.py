"""Metrics along a grid of designs."""
