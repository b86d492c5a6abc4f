"""Replays: the planner, host selection and admission, run over recorded demand in virtual time."""
