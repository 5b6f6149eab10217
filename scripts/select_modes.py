from compconv.pipeline.basis import select_modes
from compconv.pipeline.job import run_job

run_job(select_modes, snakemake)
