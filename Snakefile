include: "workflow/Snakefile"


rule all:
    default_target: True
    input:
        plan.everything,
        # Named here too: Snakemake would not remake a deleted file that lies behind a finished one.
        *plan.deliverables(),
