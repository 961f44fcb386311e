# snakemake --profile config/slurm
# Add your site's slurm_account and slurm_partition under default-resources.
executor: slurm
jobs: 100
latency-wait: 30
# A group runs on at most this many cores, and queues the rest of its jobs within its allocation.
cores: 2
show-failed-logs: true
# For one job; a group adds up its jobs' minutes. Raise them with the ensemble size, here or for one rule:
#     --set-resources run:runtime=60 run:mem_mb=4000
default-resources:
  mem_mb: 1000
  runtime: 10
# Most jobs take seconds, so they share allocations.
groups:
  data: data
  run: run
  scores: scores
group-components:
  data: 50
  run: 20
  scores: 50
