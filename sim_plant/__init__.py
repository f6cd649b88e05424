"""The plant as equipment: scenarios, faults, closed-loop runs, and serving it on the wire."""
