# Writes tests/data/r/. From the repository root: Rscript tests/data/make_reference.R
# Debian packages: r-bioc-sva r-bioc-limma r-bioc-edger r-cran-lme4 r-cran-pbkrtest r-cran-statmod
suppressMessages({library(sva); library(limma); library(edgeR); library(lme4); library(pbkrtest)})
set.seed(1)
out <- function(name) file.path("tests/data/r", name)
save_table <- function(x, name, row.names = TRUE) {
  x <- as.data.frame(x)
  x[] <- lapply(x, function(column) if (is.double(column)) signif(column, 13) else column)
  write.csv(x, out(name), quote = FALSE, row.names = row.names)
}
named <- function(x) {
  dimnames(x) <- list(sprintf("g%03d", seq_len(nrow(x))), sprintf("s%02d", seq_len(ncol(x))))
  x
}
quietly <- function(expr) {
  capture.output(result <- suppressMessages(expr))
  result
}
packages <- c("base", "sva", "limma", "edgeR", "lme4", "pbkrtest")
writeLines(paste(packages, sapply(packages, function(p) format(packageVersion(p)))), out("versions.txt"))

# One study for ComBat and limma: three unbalanced batches, in no order.
samples <- data.frame(
  batch = factor(rep(c("b1", "b2", "b3"), c(5, 6, 7))),
  group = factor(c("a", "a", "a", "b", "c", "a", "b", "b", "b", "c", "c", "a", "a", "b", "c", "c", "c", "c")),
  age = round(rnorm(18, 50, 10), 1), lane = factor(rep(c("x", "y", "z"), 6)),
  rin = round(runif(18, 6, 10), 2), weight = round(runif(18, 0.3, 3), 2)
)[sample(18), ]
rownames(samples) <- sprintf("s%02d", 1:18)
samples$lone <- replace(as.character(samples$batch), 1, "b4")
save_table(samples, "samples.csv")
simulate <- function(genes, sd) {
  b <- as.integer(samples$batch)
  noise <- matrix(rnorm(genes * 18), genes) * sd * rep(c(1, 1.6, 0.7)[b], each = genes)
  effects <- matrix(rnorm(genes * 3), genes)[, b] + outer(rnorm(genes), samples$group == "b")
  named(round(rnorm(genes, 8) + effects + noise, 4))
}

# sva::ComBat, for every combination of its options.
complete <- simulate(10, rgamma(10, 4, 6))
missing <- replace(complete, cbind(c(1, 1, 4, 7, 9), c(2, 9, 5, 18, 11)), NA)
constant <- complete
constant[2, ] <- 0
constant[5, samples$batch == "b2"] <- 3.3
both <- replace(constant, is.na(missing), NA)
inputs <- list(complete = complete, missing = missing, constant = constant, both = both)
for (name in names(inputs)) save_table(t(inputs[[name]]), paste0("combat_", name, ".csv"))
cases <- expand.grid(
  input = names(inputs), formula = c("~ 1", "~ group", "~ group + age"), parametric = c(TRUE, FALSE),
  mean_only = c(FALSE, TRUE), ref_batch = c("none", "b2"), batch = "batch", stringsAsFactors = FALSE
)
cases <- rbind(cases, transform(subset(cases, input == "complete" & formula == "~ group" & !mean_only), batch = "lone"))
adjusted <- t(sapply(seq_len(nrow(cases)), function(i) with(cases[i, ], as.vector(quietly(ComBat(
  inputs[[input]], samples[[batch]], model.matrix(as.formula(formula), samples), par.prior = parametric,
  mean.only = mean_only, ref.batch = if (ref_batch == "none") NULL else ref_batch
))))))
save_table(cbind(cases, adjusted), "combat_expected.csv", row.names = FALSE)

# limma: lmFit, eBayes and removeBatchEffect.
inputs <- list(complete = simulate(40, rgamma(40, 4, 6)))
inputs$missing <- replace(inputs$complete, sample(720, 30), NA)
residuals <- lm.fit(model.matrix(~ group + age + batch, samples), t(inputs$complete))$residuals
inputs$equal <- round(inputs$complete / sqrt(colSums(residuals^2)) * runif(40, 0.9, 1.1), 4)  # infinite prior df
value_weights <- named(matrix(round(runif(720, 0.2, 4), 2), 40))
for (name in names(inputs)) save_table(t(inputs[[name]]), paste0("limma_", name, ".csv"))
save_table(t(value_weights), "limma_weights.csv")
design <- model.matrix(~ group + age + batch, samples)
weightings <- list(none = NULL, sample = samples$weight, value = value_weights)
fits <- list()
for (input in names(inputs)) for (weights in names(weightings)) {
  fit <- lmFit(inputs[[input]], design, weights = weightings[[weights]])
  plain <- fit$coefficients / fit$stdev.unscaled / fit$sigma
  moderated <- eBayes(fit)
  joint <- eBayes(fit[, c("groupb", "groupc")])
  interval <- topTable(moderated, "groupb", Inf, sort.by = "none", confint = TRUE)
  fits[[length(fits) + 1]] <- data.frame(
    input, weights, effect = fit$coefficients[, "groupb"], t = plain[, "groupb"], t_age = plain[, "age"],
    df = fit$df.residual, moderated_t = moderated$t[, "groupb"], moderated_p = moderated$p.value[, "groupb"],
    moderated_fdr = interval$adj.P.Val, ci_low = interval$CI.L, F = joint$F, F_p = joint$F.p.value
  )
}
save_table(do.call(rbind, fits), "limma_expected.csv", row.names = FALSE)
kept <- model.matrix(~ group + age, samples)
for (input in c("complete", "missing")) {
  save_table(t(removeBatchEffect(inputs[[input]], samples$batch, design = kept)), paste0("removed_one_", input, ".csv"))
  several <- removeBatchEffect(inputs[[input]], samples$batch, samples$lane, samples$rin - mean(samples$rin), kept)
  save_table(t(several), paste0("removed_several_", input, ".csv"))
}

# pbkrtest: the Kenward-Roger df of a random intercept, at the REML estimate of rho.
# Scaling each row by the root of its weight turns the weighted model into this unweighted one.
paired <- read.csv("tests/data/published/pb_samples.csv", stringsAsFactors = TRUE)
paired$age <- round(rnorm(24, 50, 10), 1)
paired$y <- rnorm(24) + 1.2 * rnorm(14)[paired$subject]
kr <- list()
for (weighted in c(FALSE, TRUE)) for (terms in c("condition", "condition + age")) {
  scaled <- model.matrix(as.formula(paste("~", terms)), paired) * (if (weighted) sqrt(paired$weight) else 1)
  fit <- lmer(y ~ 0 + scaled + (1 | subject), paired)
  variances <- as.data.frame(VarCorr(fit))$vcov
  df <- get_Lb_ddf(fit, rbind(as.numeric(seq_len(ncol(scaled)) == 2)))
  kr[[length(kr) + 1]] <- data.frame(weighted, terms, rho = variances[1] / sum(variances), df)
}
save_table(paired["age"], "pbkrtest_age.csv", row.names = FALSE)
save_table(do.call(rbind, kr), "pbkrtest_expected.csv", row.names = FALSE)

# edgeR and voom, on ordinary counts, on counts with many zeros and ties, and on counts that are nearly all zero.
depth <- exp(runif(18, -1.5, 1.5))
draw <- function(genes, log_mean) {
  mu <- outer(exp(rnorm(genes, log_mean, 1.8)), depth) * exp(outer(rnorm(genes, 0, 0.4), samples$group == "b"))
  named(matrix(as.integer(rnbinom(genes * 18, mu = mu, size = 6)), genes))
}
counts <- list(ordinary = draw(150, 3.5), ties = draw(300, 0), sparse = draw(400, -3.6))
counts$ordinary[7, ] <- 0L
for (name in names(counts)) {
  y <- counts[[name]]
  save_table(t(y), paste0("counts_", name, ".csv"))
  factors <- calcNormFactors(y)
  save_table(data.frame(factors), paste0("tmm_", name, ".csv"))
  filters <- data.frame(
    group = filterByExpr(y, group = samples$group), none = quietly(suppressWarnings(filterByExpr(y))),
    age = filterByExpr(y, design = model.matrix(~ age, samples)),
    low = filterByExpr(y, group = samples$group, min.count = 1, min.total.count = 9)
  )
  save_table(filters, paste0("filter_", name, ".csv"))
  if (name == "sparse") next
  first <- 1:25
  save_table(t(cpm(y, lib.size = colSums(y) * factors, log = TRUE)[first, ]), paste0("logcpm_tmm_", name, ".csv"))
  save_table(t(cpm(y, log = TRUE, prior.count = 0.5)[first, ]), paste0("logcpm_plain_", name, ".csv"))
  v <- voom(y, design, lib.size = colSums(y) * factors)
  dimnames(v$weights) <- dimnames(y)
  save_table(t(v$E[first, ]), paste0("voom_values_", name, ".csv"))
  save_table(t(v$weights[first, ]), paste0("voom_weights_", name, ".csv"))
}
