"""Run the studies. Each prints a Markdown table."""

import argparse

from benchmarks.studies import (
    cells,
    clusters,
    gradients,
    handsets,
    large_scale,
    panels,
    schedulers,
    traffic,
    uplink,
)

STUDIES = {
    x.__name__: x
    for x in (
        panels.arrays,
        clusters.spreads,
        handsets.reference,
        handsets.exact_against_simulated,
        handsets.partial_load,
        handsets.self_evaluation,
        large_scale.calibration,
        large_scale.against_sionna,
        cells.admission,
        cells.estimation,
        cells.interference,
        cells.fading,
        schedulers.over_time,
        gradients.handovers,
        traffic.traffic_reference,
        traffic.traffic_against_simulated,
        traffic.energy_saving,
        uplink.uplink_reference,
        uplink.uplink_against_simulated,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(STUDIES)}")
    for study in map(STUDIES.__getitem__, parser.parse_args().names or STUDIES):
        print(f"\n{study.__doc__}\n")
        for number, row in enumerate(study()):
            print(
                f"| {' | '.join(row)} |" + (f"\n{'|---' * len(row)}|" * (number == 0)), flush=True
            )
