"""A pollutant in a river. Reads each outfall's load from input.txt, and prints what each gauge measures."""

from pathlib import Path

LENGTH, STEPS_A_KM, GAUGE_EVERY = 60, 20, 2
# The river's flow in m³/s at its head, and what each km adds.
FLOW, INFLOW = 10.0, 0.1
# Bacteria remove at most this many mg/L a km, and half of that at this concentration.
REMOVAL, HALF_SATURATION = 0.25, 2.0


def main() -> None:
    loads: dict[int, float] = {}
    for line in Path("input.txt").read_text().splitlines():
        if not line.startswith("#"):
            place, load = line.split()
            loads[int(place)] = float(load)
    flux = 0.0
    for km in range(LENGTH):
        flux += loads.get(km, 0.0)
        flow = FLOW + INFLOW * km
        for _ in range(STEPS_A_KM):
            concentration = flux / flow
            flux -= flow * REMOVAL * concentration / (HALF_SATURATION + abs(concentration)) / STEPS_A_KM
        if (km + 1) % GAUGE_EVERY == 0:
            print(f"gauge_{km + 1} = {flux / flow:.6g}")


if __name__ == "__main__":
    main()
