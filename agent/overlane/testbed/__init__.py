"""Overlays to try things on."""
