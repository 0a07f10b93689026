"""What each part of the file means, from its keys to its settings."""
