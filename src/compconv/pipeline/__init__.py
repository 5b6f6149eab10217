"""What the workflow's rules plan and do. Nothing here imports Snakemake."""
