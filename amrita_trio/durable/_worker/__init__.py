"""Workers, which claim due runs from a store and run them."""
