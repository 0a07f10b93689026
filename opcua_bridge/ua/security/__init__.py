"""Our certificate, the trust list, and identity tokens."""
