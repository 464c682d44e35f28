"""This package removes what a platform puts around log lines, so that any format can be inside.

An Envelope (`base`) locates the content of each line. `prefixes`, `containers`, `carriers` and
`json_documents` hold the kinds, `layout` chains them in front of a format's parser, and
`recognition` finds those of a file.
"""
