# For other schedulers. Needs the `cluster` extra. This submit command is PBS Pro's: put yours here.
executor: cluster-generic
cluster-generic-submit-cmd: >-
  qsub -V -l select=1:ncpus={threads}:mem={resources.mem_mb}mb -l walltime=0:{resources.runtime}:00
cluster-generic-cancel-cmd: qdel
jobs: 200
latency-wait: 60
