"""The margin of a period's large claims, which are modelled one by one."""
