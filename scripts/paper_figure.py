from compconv.pipeline.job import run_job
from compconv.pipeline.paper import paper_figure

run_job(paper_figure, snakemake)
