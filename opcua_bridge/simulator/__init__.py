"""Panels and meters that take the true wire time, with faults that can be switched on."""
