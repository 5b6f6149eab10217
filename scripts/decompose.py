from compconv.pipeline.basis import decompose
from compconv.pipeline.job import run_job

run_job(decompose, snakemake)
