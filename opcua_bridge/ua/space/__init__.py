"""The nodes: the standard ones, the Server object and the plant."""
