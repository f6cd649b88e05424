"""Tags to and from the wire."""
