"""One of the processes of a `problem.function` that trains on several devices. torchrun starts it."""

import sys

from mtl_search.core.entries import import_entry
from mtl_search.trial.current import call, connect

call(import_entry(sys.argv.pop(), "problem.function"), connect())
