"""From the labels of a series to consecutive periods.

Rows are taken by position only if they have no labels, or numbers that rise in even steps. Any other labels are read
as dates with certainty, or raise a `ValueError` that gives the line which settles it.

1. `labels.py` reads them in each spelling that fits. Nearly always there is one.
2. `calendars.py` finds the period that the sorted dates keep.
3. `timelines.py` lays the rows out, with gaps for the missing periods. All readings that are left must agree.
"""
