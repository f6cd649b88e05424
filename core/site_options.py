"""The project file's `[site]` table: the servers through which a site sees the controller."""

from loopwright.core.schema import Table


class SiteOptions(Table):
    """The console and the northbound servers."""
