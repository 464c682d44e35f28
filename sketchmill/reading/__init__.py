"""These calls give the parsed records themselves: `read` all of them, and `inspect` a few."""
