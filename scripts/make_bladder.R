# Writes the data behind combatcor.datasets.bladder(), from Debian's r-bioc-bladderbatch.
# From the repository root: Rscript scripts/make_bladder.R
# With a folder as its argument, it writes all 22,283 probes there, unrounded.
suppressMessages(library(bladderbatch))
data(bladderdata)
folder <- commandArgs(trailingOnly = TRUE)
values <- exprs(bladderEset)
if (length(folder) == 0) {
  folder <- "src/combatcor/datasets/data"
  set.seed(2004)
  values <- round(values[sort(sample(nrow(values), 5000)), ], 6)
}
colnames(values) <- sub("\\.CEL$", "", colnames(values))
tissue <- as.character(bladderEset$cancer)
samples <- data.frame(
  sample = colnames(values), batch = bladderEset$batch, tissue = tissue,
  status = ifelse(tissue == "Cancer", "cancer", "control")
)
write.csv(values, gzfile(file.path(folder, "bladder_expression.csv.gz"), compression = 9), quote = FALSE)
write.csv(samples, file.path(folder, "bladder_samples.csv"), quote = FALSE, row.names = FALSE)
