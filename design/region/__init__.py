"""The PI gains that stabilise a single loop, and those that meet a specification (Liu 2004)."""
