"""Addresses, types, readings and the Station interface. Imports nothing else of ours."""
