from compconv.pipeline.inputs import prepare_data
from compconv.pipeline.job import run_job

run_job(prepare_data, snakemake)
