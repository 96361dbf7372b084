"""Time: the dates that an index holds, periods, and the calendar that rows keep."""
