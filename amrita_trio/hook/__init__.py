"""Events, and the handlers that answer them."""
