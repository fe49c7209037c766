"""From a file to a typed table. `reader` takes these steps in turn:

formats    from a file's bytes to its header and its fields
parsing    from fields to IDs, numbers and words
columns    each column's type and levels, which are the schema, and the table by that schema
warnings   what the owner should know of a table that was read
"""
