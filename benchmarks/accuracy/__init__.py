"""The accuracy study: python -m benchmarks.accuracy

A family of sketches is one module with a function `report(engines, images)`, a line in
`__main__.FAMILIES`, and a pair of markers in the page.
"""
