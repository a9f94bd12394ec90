"""Rounding a plan to whole numbers, on the host.

If the sums to be kept fall into two families of nested sets, a plan is a circulation in a network with an arc for each
pair and each sum (Budish, Che, Kojima and Milgrom, 2013). Any circulation is a mean of whole ones that round it arc by
arc, so a lottery over those exists, and so does a cheapest.
"""
