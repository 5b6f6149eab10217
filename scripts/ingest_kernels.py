from compconv.pipeline.inputs import ingest_kernels
from compconv.pipeline.job import run_job

run_job(ingest_kernels, snakemake)
