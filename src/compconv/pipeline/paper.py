"""The stages of `snakemake paper`."""

import csv
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from compconv.errors import InputError
from compconv.formats.atomic import write_text
from compconv.formats.csv_output import write_csv
from compconv.kernels.models import STAND_IN_NOTE, keck_beams
from compconv.pipeline.job import Job
from compconv.pipeline.work_files import read_arrays
from compconv.validation import claims


def paper_figure(job: Job) -> None:
    from compconv.figures import basis
    from compconv.figures.check import check

    draw, source = {
        "1": (basis.kernels, "planck_overview"),
        "2": (basis.truncation, "planck_overview"),
        "3": (basis.truncation, "optimal_overview"),
        "4": (check, "planck_check"),
        "5": (basis.modes, "keck_overview"),
        "6": (basis.truncation, "keck_overview"),
        "7": (check, "keck_check"),
    }[job.wildcards.number]
    draw(read_arrays(job.input[source]), [job.output.png, job.output.pdf])


def _markdown(columns: Mapping[str, Sequence[object]]) -> str:
    rows = [list(columns), ["---"] * len(columns), *zip(*columns.values(), strict=True)]
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)


def _evidence(job: Job, label: str, experiment: str) -> claims.Evidence:
    summary = json.loads(Path(job.input[f"{label}_summary"]).read_text(encoding="utf-8"))
    overview, check = (read_arrays(job.input[f"{label}_{kind}"]) for kind in ("overview", "check"))
    return claims.Evidence(experiment, summary, overview, check)


def paper_tables(job: Job) -> None:
    stand_ins = job.config.paper.planck_rimo is None
    planck = _evidence(job, "planck", "Planck (stand-in windows)" if stand_ins else "Planck")
    keck = _evidence(job, "keck", "Keck")
    optimal = read_arrays(job.input.optimal_overview)
    found = [
        *claims.run_claims(planck, n_modes=3, n_kernels=6),
        *claims.weighting_claims(planck.experiment, planck.overview, optimal),
        *claims.run_claims(keck, n_modes=8, n_kernels=2480),
        claims.share_claim(keck),
    ]
    rows = [asdict(claim) | {"holds": "yes" if claim.holds else "NO"} for claim in found]
    columns = {key: [row[key] for row in rows] for key in rows[0]}
    write_csv(job.output.claims, columns)
    write_text(job.output.claims_text, _markdown(columns) + (f"\n{STAND_IN_NOTE}\n" * stand_ins))
    table = claims.keck_table(keck_beams(seed=job.config.paper.seed))
    write_csv(job.output.table, table)
    write_text(job.output.table_text, _markdown(table))


def enforce_claims(job: Job) -> None:
    """Apart from the tables, since Snakemake deletes what a failing rule wrote."""
    with Path(job.input.claims).open(encoding="utf-8") as file:
        failed = [row for row in csv.DictReader(file) if row["holds"] != "yes"]
    if failed:
        listed = "; ".join(f"{r['experiment']}, {r['quantity']}: {r['measured']}" for r in failed)
        raise InputError(f"{len(failed)} claim(s) do not hold: {listed}. See {job.input.claims}.")
    write_text(job.output.done, "")
