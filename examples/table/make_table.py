"""Writes flats.csv, a synthetic table: every value is drawn from the formulas below."""

from pathlib import Path

import numpy as np
import pandas as pd


def make_flats(rows: int = 600, seed: int = 0) -> pd.DataFrame:
    random = np.random.RandomState(seed)
    building = np.sort(random.randint(rows // 6, size=rows))
    district = random.choice(["centre", "harbour", "suburb"], rows // 6)[building]
    built = random.randint(1920, 2021, rows // 6)[building]
    area = random.uniform(25, 140, rows).round(1)
    floor = random.randint(0, 8, rows)
    glazing = random.choice(["single", "double", "triple"], rows)

    rent_per_area = pd.Series(district).map({"centre": 16, "harbour": 13, "suburb": 9}) + 0.2 * floor
    heat_per_area = pd.Series(glazing).map({"single": 110, "double": 70, "triple": 40}) + 0.8 * (2020 - built)
    heat_per_area += random.normal(0, 8, rows)
    flats = pd.DataFrame(
        {
            "building": [f"B{number:03}" for number in building],
            "district": district,
            "built": built,
            "area": area,
            "floor": floor,
            "glazing": glazing,
            "rent": (area * rent_per_area + random.normal(0, 50, rows)).round(),
            "heating_kwh": (area * heat_per_area).round(-1),
            "energy_class": pd.cut(heat_per_area, [-np.inf, 95, 135, np.inf], labels=["A", "B", "C"]),
        }
    )
    for column, share in {"built": 0.03, "glazing": 0.03, "rent": 0.1, "energy_class": 0.2}.items():
        flats[column] = flats[column].mask(random.random_sample(rows) < share)
    return flats


if __name__ == "__main__":
    make_flats().to_csv(Path(__file__).with_name("flats.csv"), index=False, float_format="%g")
