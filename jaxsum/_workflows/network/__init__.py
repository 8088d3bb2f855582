"""The public `network`: each scenario is a drop of users among several cells."""

import dataclasses
from typing import Unpack

from numpy.typing import ArrayLike

from jaxsum._backend.keywords import lists_keywords
from jaxsum._runner.runner import Running, connected
from jaxsum._workflows.keywords import FilePath
from jaxsum._workflows.network.carrier import Carrier
from jaxsum._workflows.network.joining import joined, running_each, sharing_a_file
from jaxsum._workflows.network.request import NetworkRequest, Variant
from jaxsum._workflows.network.summary import NetworkResult
from jaxsum._workflows.network.swept_carrier import SweptCarrier
from jaxsum._workflows.network_keywords import NetworkKeywords


@lists_keywords
def network(
    source: FilePath | ArrayLike | None = None, **keywords: Unpack[NetworkKeywords]
) -> NetworkResult:
    """Every cell's best α and rate under its neighbours' interference. This is `jaxsum network`.

    Each keyword is the flag with the same name, and errors name it as that flag.

    Args:
        source: A file, a table or an array, with a user a row and a cell a column. Or a radio map
            `[cells, y, x]`. A table or an array holds linear gains, unless `values` says otherwise.
        users, drops: Draw so many random drops of so many users in all, 10 a cell by default.
            Without either, all users form one drop.
        cell_columns: Which columns are cells, in the forms of `user_columns` in `read_gains`.
        cell_id_columns: For each of those, the column that says which cell its value came from.
        carrier_columns: One for all or one each, where their names do not show it.
        place_columns: Rows that agree in these are one place.
        axes: A name for each axis, out of "cells", "users", "drops", "y" and "x".
        scenario, sites, rings, spacing_m, carrier_ghz, rows: Instead of a source, 100 drops of
            3GPP's "uma", "umi" or "rma", on hexagons or on the sites of a file or a table. The
            standard's power and 20 MHz are then the defaults.
        tilt_deg, height_m: Those of every cell. These two, `spacing_m`, `carrier_ghz`, `array` and
            `load` take lists and ranges, as `snr_db` does. They are crossed, all on the same
            drops, and the tables gain a column for each.
        site_columns, keep: Map a role such as "azimuth" or "power-w" to its column of the sites,
            and keep only the rows in which a column has a value: `{"band": 3}`, or "lat=47:48".
        join_carriers_mhz: Take carriers that are at most so far apart as one.
        skip_bad_rows, omni: Leave out bad rows, and take cells with no azimuth as omnidirectional.
        patterns: An MSI antenna file for all cells, or a folder of those that a column names.
        placement: Users stand around the "sites" in equal numbers, at an "even" density, in
            "hexagons", or at the places of a file or a table, which may have weights.
        placement_columns: As `site_columns`, for those places.
        array, ports, element_spacing, user_antennas, layers, walls: As for `sweep`. With `array`,
            `simulate` draws the channels of every link, on 4 drops by default. Without,
            `user_antennas` goes with `layer_gains`, and rejects interference as in `cell_gains`.
        tune, fairness, tune_only: First tune the cells, as `tune_network` does: all, or those that
            `tune_only` picks in the way of `keep`.
        tuned_out, cells_out, map_out: Files for each cell's tuned settings, for its means, and for
            the places and rates of the first drops' users.
        load: The share of its power that a cell's neighbours hear, from 0 to 1: one for all, or one
            a cell. Any other number of values is swept. Its own users get their full rate.
        traffic_mbps: Files arrive at random, with this mean traffic a cell: a number, several, or
            text such as "20:200:20". The results are then those of `cellular.traffic`, on 10 drops
            of 30 places a cell by default, and `simulate` counts slots.
        target_mbps: Find the most such traffic at which the 5% user still gets this throughput.
        most_active, file_mb, watts: With traffic: the most files in a cell at once (32), a
            simulated file's size (0.5), and a cell's draw in watts when idle and when sending.
        uplink, p0_dbm, compensation, handset_dbm: The users send, as in `cellular.uplink`, with a
            noise figure of 5 dB. The last three take lists and ranges. `tune` then takes "p0",
            "compensation", or "power" for both.
        scheme: By default "cus" with `scenario`, `sites` or `tune`, and otherwise "mus".
            With `array` and `simulate`, it may hold your own policies, as `methods` in `compare`.
            A policy as `simulate` is short for adding it, with 128 draws.
        priorities: For policies, "sus", "greedy" and "exhaustive" on a panel's channels: "equal",
            or "proportional-fair" over a memory of 100 slots.
        keywords: Also those of `sweep`, with the beamformer "zf" by default, and of `read_gains`.

    Example:
        >>> import jaxsum
        >>> gains = [[8.0, 1.0], [1.0, 4.0], [6.0, 2.0]]
        >>> result = jaxsum.network(gains, alpha=0.5, keep_rows=True)
        >>> result.summary["users"].to_pylist(), result.rows["cell"].to_pylist()
        ([2.0, 1.0], [0, 1, 0])
    """
    request = NetworkRequest.parse(source, keywords)
    variants, goal, files = request.open(), request.goal, request.files
    sources = [own[0].source for own in variants]
    files.check(sources[0])
    with connected(request.running) as running:
        # All carriers are checked before any is tuned, and all are tuned before a file changes.
        each = zip(variants, running_each(running, [x.carrier_mhz for x in sources]), strict=True)
        carriers = [_planned(own, request, where) for own, where in each]
        carriers = [carrier.tuned(request.seed) for carrier in carriers]
        settings = [carrier.settings() if goal else None for carrier in carriers]
        files.write_settings(settings, sources)  # Now, so that no later error loses the tuning.
        with sharing_a_file([carrier.running for carrier in carriers]) as runs:
            results = [
                dataclasses.replace(carrier.result(own), settings=table)
                for carrier, own, table in zip(carriers, runs, settings, strict=True)
            ]
    result = results[0] if len(results) == 1 else joined(results)
    files.write(result)
    return result


def _planned(
    variants: list[Variant], request: NetworkRequest, running: Running
) -> Carrier | SweptCarrier:
    if len(variants) == 1:
        return Carrier.planned(variants[0], request, running)
    return SweptCarrier.planned(variants, request, running)
