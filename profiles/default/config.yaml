# No default-resources here: they would erase those of a cluster profile.
scheduler: greedy
rerun-incomplete: true
quiet: [reason, host]
