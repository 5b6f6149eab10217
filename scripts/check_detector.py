from compconv.pipeline.checks import check_detector
from compconv.pipeline.job import run_job

run_job(check_detector, snakemake)
