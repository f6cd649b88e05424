"""What the papers ask of a design beyond its figures, and designs side by side."""
