from compconv.pipeline.basis import convolve_mode
from compconv.pipeline.job import run_job

run_job(convolve_mode, snakemake)
