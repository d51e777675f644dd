# Times one wave of an installed hmer on given runs: fit, validate and propose as many again.
task <- jsonlite::read_json(commandArgs(trailingOnly = TRUE)[1], simplifyVector = TRUE)
runs <- as.data.frame(task$runs)
names(runs) <- c(task$parameters, task$outputs)
ranges <- split(task$ranges, factor(task$parameters, levels = task$parameters))
pairs <- split(task$targets, factor(task$outputs, levels = task$outputs))
targets <- lapply(pairs, function(pair) list(val = pair[1], sigma = pair[2]))

suppressMessages(library(hmer))
set.seed(1)
seconds <- system.time(full_wave(runs, ranges, targets, verbose = FALSE))[["elapsed"]]
cat(sprintf('\n{"seconds": %f}\n', seconds))
