from compconv.pipeline.checks import enforce_promise
from compconv.pipeline.job import run_job

run_job(enforce_promise, snakemake)
