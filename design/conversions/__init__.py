"""Models and settings to and from the objects of other libraries."""
