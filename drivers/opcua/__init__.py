"""OPC UA on asyncua: a client with pinned certificates, and a server of the same tags."""
