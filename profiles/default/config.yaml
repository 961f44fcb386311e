# A killed build goes on where it stopped. It would leave Snakemake's lock behind,
# so workflow/common.smk takes one that ends with the process.
rerun-incomplete: true
nolock: true
# The jobs are many and alike, so the optimising scheduler would only cost time.
scheduler: greedy
