"""What the fixture `twins` is made from."""

FILES = {"hu_table": "ct.csv", "grid_mm": 5}
BEAMS = {"target": "Tumour", "gantry_deg": [0, 80], "couch_deg": [0, 8], "spot_mm": 9, "range_shifter_mm": 30}
SPEC = {
    "prescription": {"target": "Tumour", "dose": 60, "fractions": 30, "rbe": 1.1},
    "structures": {"Ring": {"ring": "Tumour", "mm": 10}},
    "objectives": [{"structure": "Tumour", "type": "l2", "value": "100%", "weight": 1}],
    "let_objectives": [{"structure": "Ring", "quantity": "let", "type": "l2", "value": 0, "weight": 1e-4}],
    "goals": [
        {"structure": "Tumour", "metric": "D98", "min": "90%"},
        {"structure": "Ring", "quantity": "bio_dose", "metric": "D0.03cc", "max": "130%"},
    ],
    "solver": {"method": "qn-let", "iterations": 5},
}


def write_table(path, range_factor=1.0):
    rows = [(-1000, 0.001), (0, 1), (1000, 1.5), (3000, 2.4)]
    path.write_text("".join(f"{hu},{power / range_factor}\n" for hu, power in rows))
