"""Every use of asyncua's internals: its secure channel, binary codec and standard address space.

The rest of `ua` uses only the public structures of `asyncua.ua`. tests/ua/test_stack.py pins what
is relied on here, so that an upgrade fails loudly.
"""
