# Rscript tests/data/make_counts_reference.R: results of lowess, edgeR and limma on awkward input.
suppressMessages(library(edgeR))
set.seed(1)
save <- function(x, name) write.table(format(x, digits = 17, trim = TRUE), file.path("tests/data/counts", name),
  quote = FALSE, row.names = FALSE, col.names = FALSE)

xs <- list(smooth = rnorm(300), ties = round(rexp(201), 1), few = runif(10), gap = c(runif(40), 50 + runif(9)),
  mostly_tied = c(rep(0, 70), rexp(30)))
for (name in names(xs)) {
  x <- sort(xs[[name]])
  y <- sin(x) + 0.2 * rt(length(x), 2)
  save(cbind(x, y, lowess(x, y, f = 0.5)$y), paste0("lowess_", name, ".txt"))
}

# Most genes with any count have a single read.
y <- matrix(rpois(4 * 1500, exp(rnorm(1500, -4.5, 2)) * rep(c(0.7, 1, 1.2, 1.6), each = 1500)), ncol = 4)
y <- y[rowSums(y) > 0 | seq_len(1500) < 20, ]
save(y, "sparse_counts.txt")
save(voom(calcNormFactors(DGEList(y)), cbind(1, c(0, 0, 1, 1)))$weights, "sparse_weights.txt")

# Scaled counts tie up to the last bit of the library sizes.
y <- matrix(rpois(12 * 200, exp(rnorm(200, 1))), ncol = 12)
save(y, "tied_counts.txt")
save(sapply(c(1, 0.37, 0.1), function(scale) calcNormFactors(y * scale)), "tied_factors.txt")
