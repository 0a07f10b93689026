"""Publishing to an MQTT broker, as JSON or Sparkplug B, through a queue on disk."""
