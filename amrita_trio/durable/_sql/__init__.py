"""The rules of a store, written once in SQL that both databases understand."""
