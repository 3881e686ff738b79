"""The transport over an MQTT broker, and the embedded broker."""
