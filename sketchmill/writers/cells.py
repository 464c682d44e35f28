"""SHIM."""

from sketchmill.writers.text_formats import json_objects as json_objects  # SHIM
