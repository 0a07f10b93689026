"""The Attribute service set."""
