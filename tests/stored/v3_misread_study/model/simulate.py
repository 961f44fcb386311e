"""A flow with a daily cycle, and a leak that adds to it. Time is in seconds."""
import math

leak = float(open("input.txt").read())
print("t,flow")
for t in range(0, 86401, 1800):
    print(f"{t},{10 + 4 * math.sin(math.pi * t / 86400) ** 2 + leak:.9g}")
