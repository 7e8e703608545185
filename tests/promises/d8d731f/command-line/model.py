"""A cup of tea cools down. Put your own program in place of this one."""

import math
import sys

# The input file has one number on each line, in the order of parameters.csv.
with open(sys.argv[1]) as file:
    room, start, rate = map(float, file)

# Write a name and a number on each line, or bare numbers in the order of observations.csv.
with open(sys.argv[2], "w") as file:
    for minute in range(5, 65, 5):
        print(f"minute_{minute}", room + (start - room) * math.exp(-rate * minute), file=file)
