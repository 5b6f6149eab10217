from compconv.pipeline.checks import summarise
from compconv.pipeline.job import run_job

run_job(summarise, snakemake)
