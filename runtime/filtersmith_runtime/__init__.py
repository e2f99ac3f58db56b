"""Loads and runs a filter that Filtersmith has built. It needs numpy, and nothing else.

f = filtersmith_runtime.load("generated/tracker")
result = f.run(y)
"""

from filtersmith_runtime.errors import FilterError, FilterWarning
from filtersmith_runtime.filter import Filter, load
from filtersmith_runtime.result import Estimate, Result

__all__ = ["Estimate", "Filter", "FilterError", "FilterWarning", "Result", "load"]
