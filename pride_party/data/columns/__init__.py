"""The schema, which gives each column its type and levels, and the table that it describes."""
