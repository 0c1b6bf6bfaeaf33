# Writes tests/data/r/contrast_samples.csv and contrast_expected.csv, from the inputs of make_reference.R.
# From the repository root: Rscript tests/data/make_contrasts_reference.R
suppressMessages({library(limma); library(edgeR)})
input <- function(name) t(read.csv(file.path("tests/data/r", name), row.names = 1))
samples <- read.csv("tests/data/r/samples.csv", row.names = 1, stringsAsFactors = TRUE)["batch"]
# The groups have 5, 2, 3, 4 and 4 samples, and placebo has no day 3.
cell <- c("drug_0", "drug_3", "drug_7", "placebo_0", "placebo_7")[c(1, 4, 3, 5, 1, 1, 2, 4, 5, 3, 1, 5, 4, 2, 5, 3, 1, 4)]
samples$arm <- sub("_.*", "", cell)
samples$time <- sub(".*_", "", cell)
counts <- DGEList(input("counts_ordinary.csv"))
samples$spikes <- round(counts$samples$lib.size * (1 + 0.1 * sin(seq_along(cell))) / 50)
write.csv(samples, "tests/data/r/contrast_samples.csv", quote = FALSE)

design <- model.matrix(~ 0 + cell + batch, samples)
colnames(design) <- sub("^cell", "", colnames(design))
contrasts <- makeContrasts(
  late = drug_7 - drug_3,
  average = (drug_3 + drug_7) / 2 - (drug_0 + placebo_0 + placebo_7) / 3,
  response = (drug_7 - drug_0) - (placebo_7 - placebo_0),
  levels = design
)
counts <- calcNormFactors(counts[filterByExpr(counts, group = cell), , keep.lib.sizes = FALSE])
by_spikes <- samples$spikes * exp(mean(log(counts$samples$lib.size / samples$spikes)))
values <- list(
  logs = input("limma_complete.csv"), tmm = voom(counts, design), spikes = voom(counts$counts, design, by_spikes)
)
rows <- list()
add <- function(name, group, top) {
  top <- signif(top[c("logFC", "t", "P.Value", "CI.L", "CI.R")], 12)
  rows[[length(rows) + 1]] <<- data.frame(input = name, group, names = rownames(top), top)
}
for (group in colnames(contrasts)) {
  fit <- eBayes(contrasts.fit(lmFit(values$logs, design), contrasts))
  add("logs", group, topTable(fit, group, Inf, sort.by = "none", confint = TRUE))
  # contrasts.fit is approximate under weights per value, so there the contrast is made a coefficient.
  rotated <- contrastAsCoef(design, contrasts[, group], first = TRUE)$design
  for (name in c("tmm", "spikes")) {
    add(name, group, topTable(eBayes(lmFit(values[[name]], rotated)), 1, Inf, sort.by = "none", confint = TRUE))
  }
}
top <- topTable(fit, NULL, Inf, sort.by = "none")
add("joint", "all", data.frame(logFC = NA_real_, t = top$F, P.Value = top$P.Value, CI.L = NA_real_, CI.R = NA_real_, row.names = rownames(top)))
write.csv(do.call(rbind, rows), "tests/data/r/contrast_expected.csv", quote = FALSE, row.names = FALSE)
