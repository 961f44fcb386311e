# A killed build goes on where it stopped. It leaves its lock behind, so none is taken:
# do not run two builds into one output folder at once.
rerun-incomplete: true
nolock: true
# The jobs are many and alike, so the optimising scheduler would only cost time.
scheduler: greedy
max-jobs-per-timespan: 1000/1s
show-failed-logs: true
