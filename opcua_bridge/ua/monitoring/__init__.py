"""Subscriptions, their items and their filters."""
