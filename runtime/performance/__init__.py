"""How well the live loop does, beside what the model predicts. Nothing here does I/O."""
