"""The tables that the benchmarks write."""

from pathlib import Path

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


def test_a_control_stands_beside_the_training_it_was_paired_with(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    from claims_report import Results, against_controls

    # The system cost 0.250 on the first machine, and 0.255 on the one that finished its control.
    paired = {"by_seed": [0.008, 0.015, 0.028], "interval": [0.003, 0.031]}
    records = {
        "hgru": {"figures": {"clean": {"cprimary": 0.250}}},
        "hgru system.pooling=stats": {
            "figures": {"clean": {"cprimary": 0.238}},
            "differences": {"clean": paired},
        },
    }
    assert "| 0.255 | 0.238 | +0.017 (+0.003 to +0.031) |" in against_controls(Results(records))
