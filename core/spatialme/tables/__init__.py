"""Files and frames to a `Table`. Nothing here knows any statistics."""
