"""The package's one logger. Its name is public, because users configure logging by it."""

import logging

logger = logging.getLogger("amrita_trio")
