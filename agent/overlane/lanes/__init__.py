"""The ingress: opening, renewing, moving and closing lanes."""
