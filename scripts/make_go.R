# Write the gene sets behind `sets="go"`: Rscript scripts/make_go.R
# It needs Debian's r-bioc-org.hs.eg.db and r-bioc-go.db. Copy the dates that it prints to LICENSE-go.txt and the manual.
#
# The file has three parts, with an empty line between them:
#   1. its title;
#   2. a line per gene: its symbol, its Ensembl ids and its Entrez id;
#   3. a line per biological process: its name, a tab, and the steps from one of its genes' line numbers to the next.
# A process has the genes of its kinds (is_a) and its parts (part_of), whatever the evidence. It does not have those of
# its regulators, as it would in org.Hs.egGO2ALLEGS.
suppressPackageStartupMessages({
  library(org.Hs.eg.db)
  library(GO.db)
})

parents <- lapply(as.list(GOBPPARENTS), function(ids) setdiff(ids[names(ids) %in% c("isa", "part of")], "all"))
known <- new.env()
with_ancestors <- function(term) {
  if (is.null(known[[term]])) known[[term]] <- unique(c(term, unlist(lapply(parents[[term]], with_ancestors))))
  known[[term]]
}

direct <- toTable(org.Hs.egGO)
direct <- unique(direct[direct$Ontology == "BP", c("gene_id", "go_id")])
terms <- lapply(direct$go_id, with_ancestors)
pairs <- unique(data.frame(gene_id = rep(direct$gene_id, lengths(terms)), go_id = unlist(terms)))

symbols <- unlist(as.list(org.Hs.egSYMBOL)[unique(pairs$gene_id)])
genes <- names(symbols)[order(symbols, names(symbols), method = "radix")]
ensembl <- as.list(org.Hs.egENSEMBL)[genes]
gene_lines <- mapply(function(...) paste(c(...), collapse = "\t"), symbols[genes], lapply(ensembl, sort), genes)

members <- split(match(pairs$gene_id, genes), pairs$go_id)
steps <- vapply(members, function(lines) paste(diff(c(0L, sort(lines))), collapse = " "), "")
set_lines <- sprintf("%s (%s)\t%s", Term(GOTERM[names(members)]), names(members), steps)

about <- metadata(org.Hs.eg.db)
title <- sprintf("Gene Ontology biological processes of %s", about$value[about$name == "GOSOURCEDATE"])
file <- xzfile("src/combatcor/datasets/data/go_human.txt.xz", "wb", compression = 9)
writeLines(c(title, "", gene_lines, "", set_lines), file)
close(file)
print(about[grepl("SOURCEDATE", about$name), ])
print(table(unlist(lapply(as.list(GOBPPARENTS), names))))
cat(length(genes), "genes,", length(members), "sets\n")
