"""Rollouts: a changed service goes to a canary first, and to the other instances if it passes."""
