"""The OPC UA server. The only importer of asyncua."""
