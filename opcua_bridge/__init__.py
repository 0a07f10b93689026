"""An OPC UA gateway for M2I TOP panels, Autonics MT4 meters and Modbus devices.

The interface is the `opcua-bridge` command, its configuration and the NodeIds. The Python API is
only what this module exports; the subpackages may change in any release.
"""

__version__ = "0.3.0"
__all__ = ["__version__"]
