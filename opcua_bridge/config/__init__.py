"""YAML and tag tables to validated, frozen settings."""

from opcua_bridge.config.load import load_config
from opcua_bridge.config.problems import ConfigError
from opcua_bridge.config.settings import Config

__all__ = ["Config", "ConfigError", "load_config"]
