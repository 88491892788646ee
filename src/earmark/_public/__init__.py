"""`Run`, `guard` and `instrument`, assembled above the metering floor.

Metering is imported only when it is asked for, so a program without `meter` never loads it.
"""
