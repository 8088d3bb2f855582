"""Rates in Mbit/s, beside those in bit/s/Hz."""

import pyarrow as pa
import pyarrow.compute as pc

from jaxsum._workflows.plan import Plan


def with_throughput(table: pa.Table, plan: Plan, *rates: str) -> pa.Table:
    """The table with each of these columns in Mbit/s too, less any overhead, given a bandwidth."""
    for name in rates if plan.bandwidth_mhz else ():
        table = table.append_column(f"{name}_mbps", pc.multiply(table[name], plan.useful_mhz))
    return table
