"""Deciding who sends what: generations, combinations and their prices."""
