"""Plants that ship with Loopwright (`NAME.toml`), and their published tunings (`NAME.WHO.toml`)."""
