"""The spike-and-slab model's defaults on two public data sets, against what is known of them.

python -m benchmarks.real_data [visual] [houses]
"""

import numpy as np

import boldjax

from ._harness import print_table, run_parts
from ._real_noise import attention, dice, haxby, nilearn_z


def visual() -> None:
    recording = attention(events="events_visual.tsv")
    z = nilearn_z(recording, "visual")
    methods = {
        "MCMC": (boldjax.MCMC(), 0),
        "MCMC, seed 1": (boldjax.MCMC(), 1),
        "VB": (boldjax.VB(), 0),
        "SVI": (boldjax.SVI(), 0),
    }
    results = {
        name: boldjax.fit(**recording.inputs(), method=method, seed=seed)
        for name, (method, seed) in methods.items()
    }
    rows = []
    for name, result in results.items():
        selected, first = result.values("active") > 0, results["MCMC"]
        difference = np.abs(result.values("probability") - first.values("probability"))
        count = result.diagnostics.get("quantities", {}).get("active_voxels[visual]", {})
        shares = (selected, selected[z > 5], selected[np.abs(z) < 1], difference < 0.05)
        rows.append(
            [
                name,
                *(100 * share.mean() for share in shares),
                dice(selected, first.values("active") > 0),
                count.get("r_hat", ""),
            ]
        )
    header = [
        "Method",
        "Selected %",
        "of z > 5",
        "of abs(z) < 1",
        "Within 0.05 of MCMC %",
        "Dice",
        "R-hat",
    ]
    print_table("Attention data, all visual blocks", header, rows)


def houses() -> None:
    result = boldjax.fit(**haxby().inputs(), contrasts={"houses": "house - face"})
    stats = ("probability", "effect", "effect_sd")
    values = [result.map(stat, "houses").get_fdata()[14, 15, 0] for stat in stats]
    print_table("Haxby, house − face at voxel (14, 15, 0)", stats, [values])


if __name__ == "__main__":
    run_parts(__doc__, visual=visual, houses=houses)
