"""This package reads application logs, whose records begin with a time and usually a level.

No logging library is known by name. `timestamps` and `levels` recognize the parts of a header,
`header` finds them in a line, `records` joins continuation lines, and `recognition` learns the rest
from the start of a file.
"""

from sketchmill.input.formats.application.recognition import NAME, layout, score

__all__ = ["NAME", "layout", "score"]
